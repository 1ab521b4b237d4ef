"""Laws of every loss, on both back ends. A new loss needs its independent form in `pooled.py`."""

from contextlib import suppress
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import optimize, special

from pooled import Data, generate
from splitfit_agent.linear.backend import to_numpy
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.losses import built_in, built_in_loss
from splitfit_agent.linear.losses.kinds import KinkedLoss
from splitfit_core.job import losses
from splitfit_core.job.spec import FitSpec

LOSSES = [
    name
    for name, rule in losses.LOSSES.items()
    if rule.own is None and not rule.ordered and rule.target != "events"
]
"""The ordinal loss has a term for each entry of a row, and its laws are in test_thresholds.py."""
OF_SHARES = {}
for name in LOSSES:
    with suppress(AttributeError):
        OF_SHARES[name] = built_in_loss(FitSpec(target="y", loss=name), of_shares=True)
every_loss = pytest.mark.parametrize("name", LOSSES)
OPTIONS = {"quantile": {"quantile": 0.8}, "huber": {"huber_delta": 2.0}, "tweedie": {"power": 1.3}}
THETA = 1.7


close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-7, equal_nan=False)


def case(name, tensor=np.asarray):
    """A local problem without a design, and linear predictors for its rows."""
    y = generate(0, name).y
    y = np.eye(3)[y.astype(int)] if name == "multinomial" else y
    loss = built_in_loss(FitSpec(target="y", loss=name, **OPTIONS.get(name, {})), theta=THETA)
    e = np.random.default_rng(1).normal(0, 3, y.shape)
    return LocalProblem(None, tensor(y), loss, losses.LOSSES[name], None), tensor(e)


def inner(theta, e):
    return (theta * e).reshape(len(e), -1).sum(1)


def flipped(e):
    return e[list(reversed(range(len(e))))]


def autograd_slope(loss, e, y):
    """The slope as torch derives it from the value, and the leaf that it depends on."""
    e, y = torch.tensor(to_numpy(e), requires_grad=True), torch.tensor(to_numpy(y))
    return torch.autograd.grad(loss.value(e, y).sum(), e, create_graph=True)[0], e


def assert_fenchel_young(loss, e, y, theta):
    slack = to_numpy(loss.value(e, y) + loss.conjugate(theta, y) - inner(theta, e))
    assert np.isfinite(slack).all()
    assert slack.min() >= -1e-12


@every_loss
def test_both_sides_agree_on_smoothness(name):
    problem, _ = case(name)
    assert problem.rule.smooth != isinstance(problem.loss, KinkedLoss)


@every_loss
def test_value_is_the_independent_one(name, tensor):
    problem, e = case(name, tensor)
    data, predictors = Data(None, generate(0, name).y), cp.Constant(to_numpy(e).reshape(200, -1))
    expected = data._loss(predictors, name, theta=THETA, **OPTIONS.get(name, {}))
    ours = problem.loss.value(e, problem.y).mean()
    if problem.rule.has_theta:
        ours += problem.loss.log_constant(problem.y).mean()
    assert float(ours) == pytest.approx(getattr(expected, "value", expected), rel=1e-12)


@pytest.mark.parametrize(("name", "width"), [*((name, 0.3) for name in LOSSES), ("huber", None)])
def test_derivatives_are_autograds(name, width, tensor):
    problem, e = case(name, tensor)
    loss, y, along = problem.smooth_loss(width), problem.y, flipped(e)
    slope, leaf = autograd_slope(loss, e, y)
    (change,) = torch.autograd.grad((slope * torch.as_tensor(along)).sum(), leaf)
    close(loss.slope(e, y), slope.detach())
    close(problem.bent(loss.curvature(e, y), along), change)


@every_loss
def test_fenchel_young_is_tight_at_the_slope(name, tensor):
    problem, e = case(name, tensor)
    loss, y = problem.loss, problem.y
    e = e * tensor(np.logspace(-2, 0.7, 200).reshape(-1, *[1] * (e.ndim - 1)))
    theta = problem.within_domain(tensor(autograd_slope(loss, e, y)[0].detach().numpy()))
    close(loss.value(e, y) + loss.conjugate(theta, y), inner(theta, e))


@every_loss
def test_fenchel_young_holds_over_the_whole_domain(name, tensor):
    problem, e = case(name, tensor)
    for theta in (problem.within_domain(flipped(e)), 0 * e):
        assert_fenchel_young(problem.loss, e, problem.y, theta)


SHARES = np.array([0, 1e-12, 1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9, 1])
LOG_CDFS = {"logistic": special.log_expit, "probit": special.log_ndtr}


def shares_case(tensor):
    e = np.array([-300, -30, -8, -2.5, -0.4, 0, 0.1, 1, 4, 7, 35, 1e3])
    return (tensor(each.flatten()) for each in np.meshgrid(e, SHARES, indexing="ij"))


def test_both_sides_agree_on_which_losses_take_shares():
    assert set(OF_SHARES) == {name for name in LOSSES if losses.LOSSES[name].binomial}


@pytest.mark.parametrize("name", OF_SHARES)
def test_a_share_has_the_binomial_value_and_its_derivatives(name, tensor):
    loss, (e, y), log_cdf = OF_SHARES[name], shares_case(tensor), LOG_CDFS[name]
    expected = -to_numpy(y) * log_cdf(to_numpy(e)) - to_numpy(1 - y) * log_cdf(to_numpy(-e))
    np.testing.assert_allclose(loss.value(e, y), expected, rtol=1e-12, atol=1e-300)
    for function, derivative in ((loss.value, loss.slope), (loss.slope, loss.curvature)):
        difference = (function(e + 1e-4, y) - function(e - 1e-4, y)) / 2e-4
        close(derivative(e, y), difference, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", OF_SHARES)
def test_the_conjugate_of_a_share_is_the_supremum(name, tensor):
    loss, (e, y) = OF_SHARES[name], shares_case(tensor)
    theta = loss.slope(e, y).clip(*loss.domain(y))
    tight = theta * e - loss.value(e, y)
    close(loss.conjugate(theta, y), tight, rtol=1e-9, atol=1e-12)
    for theta in (flipped(e).clip(*loss.domain(y)), 0 * e):
        assert_fenchel_young(loss, e, y, theta)


@pytest.mark.parametrize("name", OF_SHARES)
def test_the_least_loss_of_a_share_is_its_entropy(name, tensor):
    y = SHARES
    least = -OF_SHARES[name].conjugate(tensor(0 * y), tensor(y))
    np.testing.assert_allclose(least, special.entr(y) + special.entr(1 - y), atol=1e-15)


LOG_COSH = """
from splitfit_agent.linear.backend import namespace
from splitfit_agent.linear.backend.special import xlogx

class LogCosh:
    def value(self, e, y): return namespace(e).log(namespace(e).cosh(e - y))
    def slope(self, e, y): return namespace(e).tanh(e - y)
    def curvature(self, e, y): return namespace(e).cosh(e - y) ** -2
    def domain(self, y): return -namespace(y).ones_like(y), namespace(y).ones_like(y)
    def conjugate(self, t, y): return t * y + (xlogx(1 + t) + xlogx(1 - t)) / 2
"""


@pytest.mark.parametrize("device", ["cpu", "numpy"])
def test_a_new_loss_takes_one_file_and_one_rule(device, tmp_path, monkeypatch):
    (tmp_path / "log_cosh.py").write_text(LOG_COSH)
    monkeypatch.setattr(built_in, "__path__", [*built_in.__path__, str(tmp_path)])
    monkeypatch.setitem(losses.LOSSES, "log-cosh", losses.LossRule("real", np.asarray, float))
    data = generate(0, "squared")
    model = data.fit(loss="log-cosh", device=device)
    pooled = optimize.minimize(
        lambda w: np.log(np.cosh(w[0] + data.x @ w[1:] - data.y)).mean(), np.zeros(7), tol=1e-9
    )
    assert model.fit.status == "optimal"
    assert [model.intercept, *model.coefficients.values()] == pytest.approx(pooled.x, abs=1e-4)
