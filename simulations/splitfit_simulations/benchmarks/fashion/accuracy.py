"""ADMM, FedAvg and pooled training, at ten sites that hold one label each, or two.

Arguments such as `admm:1 pooled` choose some of the runs: a setting, and the labels at a site.
"""

import sys
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import numpy as np
import torch

from splitfit import network
from splitfit_simulations.benchmarks.fashion import data
from splitfit_simulations.harness.networks import with_agents

SITES, ROUNDS, LOCAL_STEPS = 10, 200, 10

UNLIKE_SITES: dict[str, Any] = {
    "learning_rate": 1e-5,
    "coordinator_optimizer": "adam",
    "coordinator_rate": 0.02,
    "schedule": "one-cycle",
}
SETTINGS: dict[str, dict[str, Any]] = {
    "admm": {},
    "fedavg": {"fedavg": True},
    "admm-adam": UNLIKE_SITES,
    "fedavg-adam": UNLIKE_SITES | {"fedavg": True},
    "fedavg-adam-2-bytes": UNLIKE_SITES | {"fedavg": True, "reply_bytes": 2},
}


def federated(setting: str, labels_each: int) -> float:
    parts = data.split(SITES, labels_each)
    sites = {f"site{site}": partial(data.task, rows) for site, rows in enumerate(parts)}
    train = partial(
        network.train, rounds=ROUNDS, local_steps=LOCAL_STEPS, seed=0, **SETTINGS[setting]
    )
    return data.accuracy_of(with_agents(sites, train)[0])


def pooled() -> float:
    """Plain torch at the sites' default rate, for as many batches as they all take together."""
    torch.manual_seed(0)
    model, loader = data.cnn(), data.loader(np.arange(len(data.load()[1])))
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    for images, labels in islice(chain.from_iterable(repeat(loader)), SITES * ROUNDS * LOCAL_STEPS):
        optimizer.zero_grad()
        torch.autograd.backward(torch.nn.functional.cross_entropy(model(images), labels))
        optimizer.step()
    return data.accuracy(model)


def main() -> None:
    every = ["pooled", *(f"{setting}:{labels}" for setting in SETTINGS for labels in (1, 2))]
    if unknown := set(sys.argv[1:]) - set(every):
        raise SystemExit(f"No such run: {', '.join(sorted(unknown))}. Choose from {every}.")
    for run in sys.argv[1:] or every:
        setting, _, labels = run.partition(":")
        score = federated(setting, int(labels)) if labels else pooled()
        print(f"{run}: {score:.1f}% of the test images", flush=True)


if __name__ == "__main__":
    main()
