"""The ordinal loss and its design, on both back ends, against torch's derivatives of the model."""

from functools import partial

import numpy as np
import pytest
import torch

from splitfit_agent.linear.backend import to_numpy
from splitfit_agent.linear.design import Design
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.losses.built_in.ordinal import Ordinal
from splitfit_agent.linear.sandwich import gradient_spread
from splitfit_agent.linear.thresholds import with_thresholds
from splitfit_core.calculus.ordinal import class_probabilities
from splitfit_core.job.losses import LOSSES

close = partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-12)


def case(classes, tensor, clusters=None):
    """A problem, a point, and each row's weighted loss as the textbook writes it."""
    rng = np.random.default_rng(classes)
    x, y = rng.normal(size=(40, 3)), rng.integers(classes, size=40)
    weights, offset = rng.dirichlet(np.ones(40)), rng.normal(size=40)
    design, rest = Design(tensor(x), True), (Ordinal(), LOSSES["ordinal"], tensor(weights))
    rows = LocalProblem(
        design, tensor(np.eye(classes)[y]), *rest, tensor(offset), clusters=clusters
    )

    def textbook(z):
        linear = z[0] + torch.tensor(x) @ z[1:4] + torch.tensor(offset)
        below = (torch.cat([0 * z[:1], z[4:].cumsum(0)]) - linear[:, None]).sigmoid()
        ends = torch.zeros(40, 1)
        return (
            -torch.tensor(weights) * below.diff(prepend=ends, append=ends + 1)[range(40), y].log()
        )

    z = np.r_[rng.normal(size=4), rng.uniform(0.05, 2, classes - 2)]
    return with_thresholds(rows, design), z, textbook


@pytest.mark.parametrize("classes", [2, 3, 6])
@pytest.mark.parametrize("clusters", [None, np.arange(40) % 7], ids=["rows", "clusters"])
def test_the_sums_are_autograds(classes, clusters, tensor):
    problem, z, textbook = case(classes, tensor, clusters)
    e, y, loss, at = problem.predictor(tensor(z)), problem.y, problem.loss, torch.tensor(z)
    gradients = torch.autograd.functional.jacobian(textbook, at).numpy()
    hessian = torch.autograd.functional.hessian(lambda z: textbook(z).sum(), at).numpy()
    slopes, curvatures = loss.slope(e, y), loss.curvature(e, y)
    close(problem.total(loss.value(e, y)), textbook(at).sum())
    close(problem.gradient(slopes), gradients.sum(0))
    close(problem.hessian(curvatures), hessian)
    close(problem.hessian_diagonal(curvatures), hessian.diagonal())
    close(problem.gradient(problem.slope_change(curvatures, tensor(z))), hessian @ z)
    units = gradients if clusters is None else np.eye(7)[clusters].T @ gradients
    close(gradient_spread(problem, e, slopes), units.T @ units)


def test_fenchel_young_holds_over_the_domain_and_is_tight_at_the_slope(tensor):
    problem, z, _ = case(5, tensor)
    z[-2:] = 1e-7, 40
    e, y, loss = problem.predictor(tensor(z)), problem.y, problem.loss

    def slack(theta):
        return to_numpy(loss.value(e, y) + loss.conjugate(theta, y) - theta * e)

    assert np.abs(slack(loss.slope(e, y))).max() < 1e-12
    for size in (0, 0.3, 1e9):
        theta = tensor(size * np.random.default_rng(0).normal(size=y.shape))
        assert slack(problem.within_domain(theta)).min() >= -1e-12


def test_probabilities_keep_their_digits_in_both_tails():
    [low, high] = class_probabilities(np.array([[100.0, 101.0], [-101.0, -100.0]]))
    expected = [1, np.exp(-100) - np.exp(-101), np.exp(-101)]
    np.testing.assert_allclose([low, high[::-1]], [expected, expected], rtol=1e-12)
