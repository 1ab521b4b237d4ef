"""DP-SGD at ten evenly split sites, beside Opacus on the pooled rows.

python -m splitfit_simulations.benchmarks.fashion.private [RUN ...]
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from opacus import PrivacyEngine
from opacus.accountants import PRVAccountant, RDPAccountant
from opacus.utils.batch_memory_manager import BatchMemoryManager

from splitfit import network
from splitfit_simulations.benchmarks.fashion import data

EPSILON, DELTA, CLIP = 3.0, 1e-5, 1.0
SITES, EPOCHS, STEPS_AN_EPOCH = 10, 8, 30
RATE, MOMENTUM = 0.5, 0.9
# Rows whose gradients are held at once. It changes the time, and not the result.
AT_ONCE = 128


def pooled() -> str:
    """As Opacus's tutorials have it, with its default accountant."""
    torch.manual_seed(0)
    model, rows = data.cnn(), np.arange(len(data.load()[1]))
    engine = PrivacyEngine()
    private, optimizer, loader = engine.make_private_with_epsilon(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), RATE, MOMENTUM),
        data_loader=data.loader(rows, len(rows) // STEPS_AN_EPOCH),
        target_epsilon=EPSILON,
        target_delta=DELTA,
        epochs=EPOCHS,
        max_grad_norm=CLIP,
    )
    for _ in range(EPOCHS):
        with BatchMemoryManager(
            data_loader=loader, max_physical_batch_size=AT_ONCE, optimizer=optimizer
        ) as batches:
            for images, labels in batches:
                optimizer.zero_grad()
                torch.autograd.backward(torch.nn.functional.cross_entropy(private(images), labels))
                optimizer.step()
    return (
        f"{data.accuracy(model):.1f}%, noise {optimizer.noise_multiplier:.3f}, "
        f"epsilon {engine.get_epsilon(DELTA):.3f}"
    )


def at_sites(honest: float) -> str:
    tasks = {f"site{i}": partial(data.task, x, AT_ONCE) for i, x in enumerate(data.split(SITES))}
    trained = network.train(
        tasks,
        rounds=EPOCHS * STEPS_AN_EPOCH,
        local_steps=1,
        learning_rate=RATE,
        coordinator_optimizer="momentum",
        coordinator_rate=1.0,
        epsilon=EPSILON,
        delta=DELTA,
        clip=CLIP,
        batch_share=1 / STEPS_AN_EPOCH,
        honest=honest,
        seed=0,
    )
    report = trained.privacy
    assert report is not None
    judged = []
    for accountant in (RDPAccountant(), PRVAccountant()):
        steps = report.noise_multiplier, report.batch_share, report.steps
        accountant.history = [(report.count_noise, 1.0, 1), steps]
        judged.append(f"{accountant.mechanism()} {accountant.get_epsilon(DELTA):.3f}")
    return (
        f"{data.accuracy_of(trained):.1f}%, noise {report.noise_added:.3f}, "
        f"epsilon {report.epsilon:.3f} (by Opacus: {', '.join(judged)})"
    )


RUNS: dict[str, Callable[[], str]] = {
    "pooled": pooled,
    **{f"honest={honest:g}": partial(at_sites, honest) for honest in (0.5, 1.0)},
}

if __name__ == "__main__":
    for name in sys.argv[1:] or RUNS:
        began = time.process_time()
        print(f"{name}: {RUNS[name]()}; {time.process_time() - began:.0f} s of CPU", flush=True)
