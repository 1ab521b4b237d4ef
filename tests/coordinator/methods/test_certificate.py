"""The reported gap is never below the true one, wherever a fit stops."""

from collections import Counter
from functools import cache

import numpy as np
import pytest

from pooled import RANDOM_LOSSES, SKEWED, random_case
from splitfit_coordinator.methods.admm import certificate
from splitfit_core.penalties.elastic_net import ElasticNet

SEEDS = range(200)
MODES = [{}, {}, {"polish": False}, {"metric": "diagonal"}, {"metric": "scalar"}, {"rho": 1.0}]


@cache
def optimum(seed, losses):
    data, _, options = random_case(seed, losses)
    return data.optimum(**options)


def claims(seed, losses=RANDOM_LOSSES):
    """For each round of a random fit that has a gap: the options, the gap, and the true gap."""
    data, parts, options = random_case(seed, losses)
    rng = np.random.default_rng([seed, 1])
    mode, stop = MODES[rng.integers(len(MODES))], int(rng.choice([3, 4, 6, 12, 30]))
    model = data.fit(parts, **options, **mode, max_rounds=stop)
    assert model.fit.objective == pytest.approx(data.objective_of(model, **options), abs=1e-9)
    for stop in (*model.history, model.fit):
        if stop.gap is not None:
            rounding = 1e-11 * max(abs(stop.objective), 1)
            yield options, stop.gap, stop.objective - optimum(seed, losses) - rounding


@pytest.mark.parametrize("losses", [RANDOM_LOSSES, SKEWED], ids=["most", "skewed"])
def test_the_gap_is_not_below_the_true_one_in_the_first_cases(losses):
    gaps = [(gap, true_gap) for seed in SEEDS[:15] for _, gap, true_gap in claims(seed, losses)]
    assert gaps
    assert all(gap >= true_gap for gap, true_gap in gaps)


@pytest.mark.long
def test_the_gap_is_never_below_the_true_one():
    finite, tight = Counter(), 0
    for seed in SEEDS:
        for options, gap, true_gap in claims(seed):
            assert gap >= true_gap, f"seed {seed}"
            finite[options["loss"], bool(options["l1"] or options["l2"])] += 1
            tight += gap < 1.5 * true_gap
    for loss in RANDOM_LOSSES:
        assert finite[loss, True] >= 25, finite
    assert sum(finite[loss, False] for loss in RANDOM_LOSSES) >= 30, finite
    assert tight >= 50


@pytest.mark.parametrize("repair", ["intercept", "rescaling"])
def test_the_property_fails_without_the_feasibility_repair(repair, monkeypatch):
    scale = ElasticNet.feasible_scale
    if repair == "intercept":
        monkeypatch.setattr(certificate, "_balance", lambda totals: np.ones(2))
        monkeypatch.setattr(ElasticNet, "feasible_scale", lambda g, q: scale(g, np.r_[0, q[1:]]))
    else:
        monkeypatch.setattr(ElasticNet, "feasible_scale", lambda g, q: 1.0)
    assert any(gap < true_gap for seed in SEEDS for _, gap, true_gap in claims(seed))
