"""Sums over risk sets, against autograd on the likelihood's definition."""

import numpy as np
import pytest
import torch

from splitfit_agent.linear.backend import to_numpy
from splitfit_agent.linear.cox import problem as cox
from splitfit_agent.linear.cox.duals import certificate
from splitfit_agent.linear.design import Design
from splitfit_agent.tables.events import Times
from splitfit_core.job.losses import LOSSES


def case(seed, tensor, rows=40):
    """Odd seeds have entry times. Some rows are held out, and seeds differ in their ties."""
    rng = np.random.default_rng(seed)
    x, offset = rng.normal(size=(rows, 3)), rng.normal(size=rows)
    exit = rng.integers(1, (4, 15, 1000)[seed % 3], rows).astype(float)
    entry = np.floor(exit * rng.random(rows)) if seed % 2 else None
    strata, events = rng.integers(0, 1 + seed % 4, rows), rng.random(rows) < 0.7
    weights = rng.uniform(0.2, 3, rows) * (rng.random(rows) < 0.9)
    rest = tensor(1.0 * events), LOSSES["cox"], tensor(weights / 50), tensor(offset)
    times = Times(exit, entry, strata)
    problem = cox.CoxProblem(Design(tensor(x), False), *rest, times=times, total_weight=50)

    def textbook(z):
        eta, total = torch.tensor(x) @ z[1:] + torch.tensor(offset), 0
        for stratum, time in {*zip(strata[events], exit[events], strict=True)}:
            at_risk = (strata == stratum) & (exit >= time) & (weights > 0)
            at_risk &= entry is None or entry < time
            tied = at_risk & events & (exit == time)
            total -= torch.tensor(weights * tied) @ eta
            for gone in np.arange(tied.sum()) / tied.sum():
                parts = torch.tensor(weights * (1 - gone * tied))[at_risk]
                total += weights[tied].mean() * torch.logsumexp(eta[at_risk] + parts.log(), 0)
        return total / 50

    return problem, np.append(0, rng.normal(size=3)), textbook


def close(ours, expected, tolerance=1e-11):
    assert to_numpy(ours) == pytest.approx(np.asarray(expected), rel=tolerance, abs=tolerance)


@pytest.mark.parametrize(("seed", "size"), [*((seed, 1) for seed in range(6)), (1, 3e3), (2, 3e3)])
def test_the_sums_are_autograds_however_large_the_predictor(seed, size, tensor, monkeypatch):
    problem, z, textbook = case(seed, tensor)
    z, at = tensor(size * z), torch.tensor(size * z)
    e, y, loss = problem.predictor(z), problem.y, problem.loss
    hessian = torch.autograd.functional.hessian(textbook, at).numpy()
    close(problem.total(loss.value(e, y)), textbook(at))
    close(problem.gradient(loss.slope(e, y)), torch.autograd.functional.jacobian(textbook, at))
    close(problem.hessian(e), hessian)
    close(problem.gradient(problem.slope_change(e, z / size)), hessian @ at.numpy() / size)
    chosen = problem.xp.asarray([0, 1, 3])
    close(problem.hessian_rows(e, chosen, 1), hessian[np.ix_([1, 3], [0, 1, 3])])
    assert (to_numpy(problem.hessian_diagonal(e)) >= hessian.diagonal()).all()
    monkeypatch.setattr(cox, "_MOST_MEANS", 0)
    close(problem.information(problem.at(e)), hessian)


@pytest.mark.parametrize("seed", range(12))
def test_a_dual_point_gives_a_plane_below_the_loss_that_nearly_touches_it(seed):
    problem, z, _ = case(seed, np.asarray)
    rng = np.random.default_rng(seed)

    def loss(v):
        return problem.total(problem.loss.value(problem.predictor(v), problem.y))

    for size in (1e-3, 0.1, 0.3, 10):
        step = size * rng.normal(size=4)
        sums = certificate(problem, z, step)
        slope, conjugate = sums["correlations"].sum(0), sums["conjugates"][0] - sums["least_loss"]
        # Newton steps find where the loss comes nearest to the plane.
        v = z
        for _ in range(8):
            e = problem.predictor(v)
            gradient = problem.gradient(problem.loss.slope(e, problem.y))
            v = v + np.linalg.pinv(problem.hessian(e)) @ (slope - gradient)
        assert 0 <= loss(v) - (slope @ v - conjugate) <= 100 * size**3
        assert sums["least_loss"] <= min(loss(v), loss(100 * z))


def test_times_that_differ_by_rounding_are_tied():
    times = Times(np.array([0.3, 0.1 + 0.2, 0.3000001]), None, np.zeros(3, int))
    assert cox.RiskSets(times, np.ones(3, bool)).count == 2
