"""The negative binomial's search for θ, and what its gap certifies."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import optimize, stats

from pooled import Data, generate
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.losses.built_in.negative_binomial import NegativeBinomial
from splitfit_coordinator.methods.admm import theta as search
from splitfit_core.errors import SplitfitError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.options import Limit

LOSS = {"loss": "negative-binomial"}


def best_theta(data, model):
    """By SciPy's distribution, at the model's means."""
    mean = np.exp(model.intercept + data.x @ list(model.coefficients.values()))

    def loss(log_theta):
        theta = np.exp(log_theta)
        return -stats.nbinom.logpmf(data.y, theta, theta / (theta + mean)).mean()

    return np.exp(optimize.minimize_scalar(loss, bounds=(-8, 12), options={"xatol": 1e-9}).x)


def counts(seed, level, signal, theta):
    random = np.random.default_rng(seed)
    x = random.normal(size=(300, 3))
    mean = np.exp(level + signal * x @ [1, -0.5, 0]) * random.gamma(theta, 1 / theta, 300)
    return Data(x, random.poisson(mean).astype(float))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"l1": 0.02, "l2": 0.1},
        {"group_lasso": 0.03, "intercept": False},
        {"limits": (Limit(lower=-0.1, upper=0.2),)},
        {"l1": 0.01, "polish": False},
        {"l2": 0.1, "metric": "diagonal"},
    ],
    ids=str,
)
def test_the_coefficients_are_certified_at_a_theta_that_is_best_for_them(options):
    data = generate(0, **LOSS)
    model = data.fit(3, "numpy", **LOSS, **options)
    fit, at_theta = model.fit, {**LOSS, **options, "theta": model.theta}
    assert fit.status == "optimal"
    assert fit.objective == pytest.approx(data.objective_of(model, **at_theta), rel=1e-12)
    assert fit.objective - data.optimum(**at_theta) - 1e-11 <= fit.gap <= 1e-8 * fit.objective
    assert model.theta == pytest.approx(best_theta(data, model), rel=3e-4)
    assert [each.gap for each in model.history[:-1]] == [None] * (len(model.history) - 1)
    assert fit.rounds <= (60 if "metric" in options else 30)


@pytest.mark.parametrize("theta", [0.05, 1, 30])
@pytest.mark.parametrize(("level", "signal"), [(-1, 1), (1, 2), (12, 0.3)])
def test_theta_is_found_within_thirty_rounds_at_any_scale(level, signal, theta):
    data = counts(1, level, signal, theta)
    model = data.fit(3, "numpy", **LOSS)
    assert (model.fit.status, model.fit.warnings) == ("optimal", ())
    assert model.theta == pytest.approx(best_theta(data, model), rel=1e-4)
    assert model.fit.rounds <= 30


def test_counts_that_vary_less_than_poissons_give_the_poisson_fit_and_a_warning():
    data = generate(0, "squared")
    data.y = np.random.default_rng(0).binomial(6, stats.norm.cdf(data.x[:, 0] / 3)).astype(float)
    model, poisson = (data.fit(3, "numpy", loss=name) for name in (LOSS["loss"], "poisson"))
    assert (model.fit.status, model.inference.theta_standard_error) == ("optimal", None)
    assert "θ runs to infinity" in model.fit.warnings[0]
    assert model.coefficients == pytest.approx(poisson.coefficients, abs=1e-8)
    for key in ("deviance", "log_likelihood"):
        assert getattr(model.inference, key) == pytest.approx(getattr(poisson.inference, key))
    assert model.fit.rounds <= 15


@pytest.mark.parametrize("stretch", [4, 1e3], ids=["shortened", "given up"])
def test_steps_that_overshoot_cost_only_rounds(stretch, monkeypatch, restart_every_round):
    data = counts(2, 1, 0.5, 2)
    expected, step = data.fit(3, "numpy", **LOSS), search.ThetaSearch._step

    def overshooting(self, point, sums):
        if move := step(self, point, sums):
            move.direction = move.direction * stretch
        return move

    monkeypatch.setattr(search.ThetaSearch, "_step", overshooting)
    restart_every_round()
    model = data.fit(3, "numpy", **LOSS)
    assert model.fit.status == "optimal"
    assert model.fit.rounds > expected.fit.rounds
    assert model.theta == pytest.approx(expected.theta, rel=1e-6)


@pytest.mark.parametrize("rounds", [3, 5, 6])
def test_a_search_that_is_cut_short_claims_neither_a_gap_nor_errors(rounds):
    data = counts(2, 1, 0.5, 2)
    model = data.fit(3, "numpy", **LOSS, max_rounds=rounds)
    assert (model.fit.status, model.fit.gap, model.inference) == ("max_rounds", None, None)
    assert model.fit.objective == pytest.approx(data.objective_of(model, **LOSS, theta=model.theta))


@pytest.mark.parametrize("theta", [1e-6, 0.3, 11.5, 1e4, 1e10])
def test_the_derivatives_in_theta_keep_their_digits_up_to_infinity(theta):
    """For a whole y, the differences of digamma and of trigamma are finite sums of fractions."""
    y, mean = np.array([0.0, 1, 2, 7, 40]), np.full(5, 1.0)
    loss, t = NegativeBinomial(theta), Fraction(theta)
    slopes, curvatures = [], []
    for count in map(int, y):
        # log(1 + 1/θ), by a series if floats would lose what is compared.
        series = sum(-((-1 / t) ** k) / k for k in range(1, 12))
        logarithm = series if theta > 100 else Fraction(np.log1p(1 / theta))
        slope = logarithm + (count - 1) / (t + 1) - sum(1 / (t + k) for k in range(count))
        curvature = sum(1 / (t + k) ** 2 for k in range(count)) - 1 / (t * (t + 1))
        slopes.append(float(slope))
        curvatures.append(float(curvature - (count - 1) / (t + 1) ** 2))
    np.testing.assert_allclose(loss.theta_slope(np.log(mean), y), slopes, rtol=1e-9)
    np.testing.assert_allclose(loss.theta_curvature(np.log(mean), y), curvatures, rtol=1e-9)


@pytest.mark.parametrize(
    ("loss", "theta"),
    [*(("negative-binomial", each) for each in (-39.999, 0.0, np.nan)), ("poisson", 1.0)],
)
def test_a_site_refuses_a_theta_at_which_its_sums_would_count_the_rows_above_a_value(loss, theta):
    with pytest.raises(SplitfitError, match="out of range"):
        LocalProblem(None, np.ones(3), None, LOSSES[loss], None).at_theta(theta)
