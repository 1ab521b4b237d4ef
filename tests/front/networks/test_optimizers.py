"""Momentum, Adam and the schedules, against torch's on the pooled rows."""

from functools import partial

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim import SGD, Adam, lr_scheduler

import unlike
from splitfit import network
from splitfit_coordinator.methods.network import schedules
from splitfit_coordinator.methods.network.aggregator import Aggregator
from splitfit_core.columns.tensors import TensorSpec
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import read_fixed64
from splitfit_core.job.training import Training
from unlike import ADAM, LABELS, X, deep, sites

SCHEDULERS = {
    "constant": lambda optimizer, rounds: lr_scheduler.ConstantLR(optimizer, 1),
    "cosine": lr_scheduler.CosineAnnealingLR,
    "one-cycle": lambda optimizer, rounds: lr_scheduler.OneCycleLR(
        optimizer, optimizer.defaults["lr"], rounds, pct_start=0.2, cycle_momentum=False
    ),
}
OUR_ADAM = partial(Adam, betas=(0.8, 0.9))
# Ours, and torch's.
OPTIMIZERS = {
    "plain": ({}, partial(SGD, lr=0.05)),
    "momentum": ({}, partial(SGD, lr=0.05, momentum=0.9)),
    "slow momentum": ({"coordinator_rate": 0.5}, partial(SGD, lr=0.025, momentum=0.9)),
    "adam": ({}, partial(OUR_ADAM, lr=0.01)),
    "fast adam": ({"coordinator_rate": 0.05}, partial(OUR_ADAM, lr=0.05)),
}


def pooled(optimizer, schedule, rounds, l2=0.0):
    model = deep()
    matrices, biases = ([p for p in model.parameters() if p.ndim == n] for n in (2, 1))
    optimizer = optimizer([{"params": matrices, "weight_decay": l2}, {"params": biases}])
    scheduler = SCHEDULERS[schedule](optimizer, rounds)
    for _ in range(rounds):
        optimizer.zero_grad()
        cross_entropy(model(X), LABELS).backward()
        optimizer.step()
        scheduler.step()
    return dict(model.state_dict())


@pytest.mark.parametrize("schedule", SCHEDULERS)
@pytest.mark.parametrize("rounds", [6, 10, 37, 500])
def test_a_schedule_is_torchs(schedule, rounds):
    optimizer = SGD(deep().parameters(), 1.0)
    scheduler = SCHEDULERS[schedule](optimizer, rounds)
    for done in range(rounds):
        assert schedules.factor(schedule, done, rounds) == pytest.approx(*scheduler.get_last_lr())
        optimizer.step()
        scheduler.step()


@pytest.mark.parametrize("schedule", SCHEDULERS)
@pytest.mark.parametrize("rounds", range(1, 6))
def test_even_the_shortest_job_has_a_round_at_the_full_rate_and_none_at_zero(schedule, rounds):
    factors = [schedules.factor(schedule, done, rounds) for done in range(rounds)]
    assert min(factors) > 0
    assert max(factors) == pytest.approx(1)


@pytest.mark.parametrize("schedule", SCHEDULERS)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_one_local_step_is_torchs_optimizer_on_the_pooled_rows(name, schedule):
    ours, torchs = OPTIMIZERS[name]
    ours = ours | {"coordinator_optimizer": name.split()[-1], "schedule": schedule}
    trained = network.train(sites(), rounds=10, local_steps=1, fedavg=True, **ours)
    torch.testing.assert_close(trained.state_dict(), pooled(torchs, schedule, 10))


@pytest.mark.parametrize("name", ["momentum", "adam"])
def test_under_admm_too_and_l2_is_torchs_weight_decay(name):
    trained = network.train(sites(), rounds=10, local_steps=1, l2=0.3, coordinator_optimizer=name)
    torch.testing.assert_close(
        trained.state_dict(), pooled(OPTIMIZERS[name][1], "constant", 10, 0.3)
    )


@pytest.mark.parametrize("fedavg", [False, True])
def test_adam_does_not_depend_on_a_small_local_rate(fedavg):
    expected = pooled(partial(OUR_ADAM, lr=0.02), "one-cycle", 15)
    for rate, tolerance in ((1e-3, 2e-3), (1e-4, 2e-4), (1e-5, 1e-4)):
        options = ADAM | {"learning_rate": rate, "schedule": "one-cycle", "fedavg": fedavg}
        trained = network.train(sites(), rounds=15, local_steps=3, **options)
        torch.testing.assert_close(trained.state_dict(), expected, rtol=0, atol=tolerance)


def test_a_local_rate_whose_moves_a_reply_cannot_hold_draws_a_warning():
    with pytest.warns(UserWarning, match="Raise the learning rate"):
        network.train(sites(), rounds=1, **ADAM | {"learning_rate": 1e-9})


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        ADAM | {"coordinator_rate": 0.1},
        ADAM | {"coordinator_rate": 0.1, "fedavg": True},
        {"coordinator_optimizer": "momentum", "learning_rate": 0.1},
        {"coordinator_optimizer": "momentum", "learning_rate": 0.05, "sample": 2},
        {"learning_rate": 0.3, "rho": 1},
    ],
    ids=["adam", "adam fedavg", "momentum", "sampled momentum", "plain"],
)
def test_unlike_sites_reach_the_pooled_elastic_net_under_a_schedule(options):
    penalised = {"rounds": 120, "local_steps": 2, "l1": 0.05, "l2": 0.05, "schedule": "cosine"}
    weight = network.train(sites(model=unlike.linear), **penalised, **options).tensors["weight"]
    judge = LogisticRegression(C=1 / 12, l1_ratio=0.5, solver="saga", tol=1e-9, max_iter=9999)
    expected = judge.fit(X.double(), LABELS).coef_
    assert weight == pytest.approx(expected, abs=5e-3)
    assert (expected == 0).any()
    assert np.array_equal(weight == 0, expected == 0)


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_a_penalty_does_not_wipe_out_weights_that_have_yet_to_get_a_gradient(penalty):
    """As the first matrix of a LoRA pair, which would then stay at zero with the second."""

    def pair():
        model = deep()
        nn.init.zeros_(model[2].weight)
        return model

    trained = network.train(sites(model=pair), rounds=1, **ADAM, **{penalty: 1e-3})
    assert trained.tensors["0.weight"] == pytest.approx(pair()[0].weight.data.numpy(), abs=0.0201)


@pytest.mark.parametrize("rate", [1e-5, 1e-2])
def test_rounding_in_the_duals_does_not_drive_adam_once_the_gradients_have_stopped(rate):
    """The sites' side is written out, as this takes 500 rounds: a float32 dual, a rounded reply."""
    terms = Training(local_steps=1, learning_rate=rate, coordinator_optimizer="adam")
    spec = FitSpec(target="", method="network", installed="model", training=terms)
    rho, random = 0.1 / rate, np.random.default_rng(0)
    aggregator = Aggregator.of(spec, (TensorSpec("w", (200,), "float32", "parameters"),), rho, 10)
    z, duals, slopes = np.zeros(200, "f4"), np.zeros((10, 200), "f4"), random.normal(size=(10, 200))
    for round in range(500):
        moves = (-rate * ((round < 20) * slopes + rho * duals.astype("f8"))).astype("f4")
        duals += moves
        words = np.rint(moves / 10 * 2.0**36).astype(np.int64).sum(0).view(np.uint64)
        moved = aggregator.move(z, read_fixed64(words[:, None]).__getitem__, share=1.0)
    assert moved < 1e-9
