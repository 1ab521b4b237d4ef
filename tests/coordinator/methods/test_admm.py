"""Whole fits in one process, against solvers that see the pooled rows."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from sklearn.linear_model import ElasticNet

from pooled import CONVEX, Data, generate, random_case
from splitfit_coordinator.methods.admm import method, plan
from splitfit_coordinator.methods.admm.polish import Polish
from splitfit_core.errors import InputError

every_loss = pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "hinge"])


def coefficients(model):
    return np.array([model.intercept, *model.coefficients.values()])


def assert_optimal(data, model, **options):
    assert model.fit.status == "optimal"
    assert model.fit.gap <= model.fit.tol * abs(model.fit.objective)
    optimum = data.optimum(**options)
    assert data.objective_of(model, **options) == pytest.approx(optimum, rel=2 * model.fit.tol)


@pytest.mark.parametrize("seed", range(60))
def test_random_problems_reach_the_pooled_optimum_untuned(seed):
    data, parts, options = random_case(seed)
    model = data.fit(parts, **options)
    if model.fit.status == "separable":
        assert data.separable(options["intercept"])
    else:
        assert_optimal(data, model, **options)
    assert model.fit.rounds <= 45


@every_loss
@pytest.mark.parametrize("metric", ["curvature", "diagonal", "scalar"])
def test_admm_alone_reaches_the_pooled_optimum_on_one_class_sites(loss, metric):
    data, options = generate(1, loss), {"loss": loss, "l1": 0.01, "l2": 0.01}
    model = data.fit(**options, metric=metric, polish=False, max_rounds=150)
    assert_optimal(data, model, **options)
    assert {progress.step for progress in model.history[1:]} == {"admm"}


@every_loss
def test_a_wide_model_gets_a_diagonal_metric_and_the_same_optimum(loss, monkeypatch):
    monkeypatch.setattr(plan, "LARGEST_HESSIAN", 50)
    data, options = generate(2, loss, rows=40, columns=60), {"loss": loss, "l2": 0.1}
    model = data.fit(**options)
    assert_optimal(data, model, **options)
    assert "polish" not in {progress.step for progress in model.history}


def test_admm_takes_over_when_the_polish_fails(monkeypatch):
    monkeypatch.setattr(Polish, "accepts", lambda *_: False)
    data, options = generate(3, "logistic", signal=6), {"loss": "logistic", "l1": 1e-4}
    model = data.fit(**options)
    assert_optimal(data, model, **options)
    assert model.history[-1].step == "admm"


def test_rho_gives_the_textbook_iterates():
    """Consensus lasso as Boyd et al. (2011) give it in section 8.2, for each site's summed loss."""
    data, rho, l1 = generate(4, "squared"), 30.0, 0.05
    parts = np.array_split(np.arange(200), 4)
    model = data.fit(parts, l1=l1, rho=rho)

    a = np.c_[np.ones(200), (data.x - data.x.mean(0)) / data.x.std(0)]
    b, z, u = data.y - data.y.mean(), np.zeros(7), np.zeros((4, 7))
    threshold = np.r_[0, np.full(6, 200 * l1 / (4 * rho))]
    for progress in model.history[1:]:
        x = np.array(
            [
                np.linalg.solve(a[i].T @ a[i] + rho * np.eye(7), a[i].T @ b[i] + rho * (z - u_i))
                for i, u_i in zip(parts, u, strict=True)
            ]
        )
        mean, last_z = (x + u).mean(0), z
        z = mean - mean.clip(-threshold, threshold)
        u += x - z
        assert progress.primal_residual == pytest.approx(np.linalg.norm(x - z), rel=1e-6)
        dual = rho / 200 * np.sqrt(4) * np.linalg.norm(z - last_z)
        assert progress.dual_residual == pytest.approx(dual, rel=1e-6)
    assert not model.fit.stopped_short
    assert model.fit.objective == pytest.approx(data.optimum(l1=l1), rel=1e-8)


@every_loss
def test_the_same_rows_in_1_4_or_40_sites_agree_within_their_gaps(loss):
    fits = [generate(5, loss).fit(sites, loss=loss, l1=0.01).fit for sites in (1, 4, 40)]
    assert {fit.status for fit in fits} == {"optimal"}
    lowest = min(fit.objective for fit in fits)
    assert all(fit.objective - lowest <= fit.gap + 1e-14 for fit in fits)


@pytest.mark.parametrize("loss", CONVEX)
@pytest.mark.parametrize("metric", ["curvature", "diagonal"])
def test_no_tensor_is_made_off_the_sites_device(loss, metric):
    data = generate(6, loss, rows=30, columns=8)
    options = {"loss": loss, "l2": 0.1, "metric": metric}
    parts = np.split(np.arange(30), [5])
    with torch.device("meta"):
        assert torch.zeros(1).is_meta
        models = [data.fit(parts, **options, polish=polish) for polish in (True, False)]
    for model in models:
        assert model.fit.objective == pytest.approx(data.optimum(**options), rel=2 * model.fit.tol)


@every_loss
@pytest.mark.parametrize("polish", [True, False])
def test_a_fit_restored_from_its_checkpoint_every_round_is_the_same(
    loss, polish, restart_every_round
):
    data, options = generate(7, loss), {"loss": loss, "l1": 0.01, "polish": polish}
    expected = data.fit(**options)
    restart_every_round()
    assert data.fit(**options) == expected


def test_coefficients_are_scikit_learns_in_the_columns_own_units():
    data = generate(8, "squared", shift=1e4, spread=1)
    pooled = ElasticNet(alpha=0.3, l1_ratio=1 / 3, tol=1e-14).fit(data.x, data.y)
    model = data.fit(l1=0.1, l2=0.2, standardize=False)
    np.testing.assert_allclose(coefficients(model), [pooled.intercept_, *pooled.coef_], rtol=1e-8)


@every_loss
def test_units_from_a_billionth_to_a_timestamp_change_nothing(loss):
    data = generate(9, loss)
    data.x[:, 0] = np.round(3 * data.x[:, 0])
    units = np.array([1, 1e-9, 1e9, 1e-3, 1e3, 1])
    moved = Data(data.x * units + [1.7e12, 0, 0, 0, 0, 0], data.y)
    plain, model = data.fit(loss=loss, l1=0.01), moved.fit(loss=loss, l1=0.01)
    assert model.fit.objective == pytest.approx(plain.fit.objective, rel=1e-9)
    np.testing.assert_allclose(coefficients(model)[1:] * units, coefficients(plain)[1:], atol=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_targets_unit_changes_nothing(unit):
    data = generate(10, "squared")
    model = Data(data.x, unit * data.y).fit(l1=unit * 0.05)
    assert model.fit.status == "optimal"
    assert model.fit.objective == pytest.approx(unit**2 * data.optimum(l1=0.05), rel=1e-8, abs=0)


@pytest.mark.parametrize("polish", [True, False])
def test_a_step_that_overflows_exp_is_backed_off(polish):
    rng = np.random.default_rng(11)
    x = rng.normal(size=(2000, 2))
    y = rng.poisson(1, 2000).astype(float)
    x[0, 0], y[0] = 1e4, 1e6
    pooled = sm.GLM(y, sm.add_constant(x), sm.families.Poisson()).fit(tol=1e-12)
    model = Data(x, y).fit(loss="poisson", polish=polish, tol=1e-12)
    assert model.fit.status == "optimal"
    np.testing.assert_allclose(coefficients(model), pooled.params, atol=1e-4)


def test_a_constant_column_gets_zero_and_a_warning():
    data = generate(12, "logistic")
    data.x[:, 2] = 0.1
    model = data.fit(loss="logistic")
    assert_optimal(data, model, loss="logistic")
    assert model.coefficients["3"] == 0
    assert "constant" in model.fit.warnings[0]


@every_loss
def test_a_repeated_column_does_not_stop_an_unpenalised_fit(loss):
    data = generate(13, loss)
    data.x[:, 1] = data.x[:, 0]
    assert_optimal(data, data.fit(loss=loss), loss=loss)


def test_nearly_equal_columns_are_never_called_optimal_too_soon():
    data = generate(14, "squared")
    close = Data(data.x.copy(), data.y)
    close.x[:, 1] = data.x[:, 0] + 1e-9 * data.x[:, 1]
    fit = close.fit(max_rounds=30).fit
    assert fit.gap is None or fit.objective - data.optimum() <= fit.gap + 1e-6
    assert fit.status != "optimal" or fit.gap is not None


@pytest.mark.parametrize("noise", [0, 1e-7, 1e-4])
def test_a_perfect_fit_stops(noise):
    data = generate(15, "squared")
    data.y = data.x @ np.arange(6) + noise * data.y
    model = data.fit()
    assert (model.fit.status, model.fit.rounds <= 6) == ("optimal", True)
    np.testing.assert_allclose(coefficients(model)[1:], np.arange(6), atol=1e-9 + 2 * noise)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("options", [{}, {"polish": False}, {"metric": "diagonal"}])
def test_separable_classes_are_reported_as_that(loss, options):
    data = generate(16, loss)
    data.y = 1.0 * (data.x[:, 0] > np.median(data.x[:, 0]))
    fit = data.fit(loss=loss, **options).fit
    assert (fit.status, fit.gap, fit.stopped_short) == ("separable", None, True)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "tweedie", "negative-binomial"])
@pytest.mark.parametrize("among", [20, 200])
def test_a_level_with_one_outcome_is_reported_as_separable(loss, among):
    data = generate(17, loss)
    data.x[:, 0] = (data.y == 0) & (np.arange(200) < among)
    assert data.fit(loss=loss).fit.status == "separable"
    assert data.fit(loss=loss, l2=1e-4).fit.status == "optimal"


def test_without_a_bound_the_gap_is_none_and_the_model_says_what_stopped_it():
    data = generate(18, "logistic")
    fit = data.fit(loss="logistic", metric="diagonal").fit
    assert (fit.status, fit.gap) == ("converged", None)
    assert "residuals" in fit.warnings[0]
    assert fit.objective == pytest.approx(data.optimum(loss="logistic"), rel=1e-8)


def test_the_round_limit_is_a_status_and_a_warning():
    fit = generate(19, "logistic").fit(loss="logistic", max_rounds=4).fit
    assert (fit.status, fit.rounds, fit.stopped_short) == ("max_rounds", 4, True)
    assert "--max-rounds" in fit.warnings[0]


@pytest.mark.parametrize(("unit", "word"), [(1e200, "large"), (1e-200, "small")])
def test_a_column_beyond_exact_sums_is_refused(unit, word):
    data = generate(20, "squared")
    data.x[:, 1] *= unit
    with pytest.raises(InputError, match=f'column "2" is too {word}'):
        data.fit()


def test_large_counts_do_not_loosen_a_poisson_fit():
    data = generate(22, "poisson", shift=6, correlation=0.99, signal=0.1)
    loose, tight = (data.fit(loss="poisson", l1=0.1, **tol) for tol in ({}, {"tol": 1e-15}))
    np.testing.assert_allclose(coefficients(loose), coefficients(tight), atol=2e-5)


def test_an_exposure_given_in_place_of_its_logarithm_is_refused():
    data = generate(23, "poisson")
    data.offset = np.linspace(10, 1e4, 200)
    with pytest.raises(InputError, match="logarithm"):
        data.fit(loss="poisson")


def test_counts_that_are_all_zero_are_refused():
    data = generate(21, "poisson")
    with pytest.raises(InputError, match="0 in every row"):
        Data(data.x, 0 * data.y).fit(loss="poisson")


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_leaving_out_the_last_hessian_changes_nothing_and_a_wrong_guess_still_ends(
    loss, monkeypatch
):
    data, options = generate(1, loss, signal=2), {"loss": loss, "l1": 0.002}
    guesses, looks_final = [], method.Admm._looks_final

    def noting(*arguments):
        guesses.append(looks_final(*arguments))
        return guesses[-1]

    monkeypatch.setattr(method.Admm, "_looks_final", noting)
    model = data.fit(**options)
    assert guesses[-1]
    monkeypatch.setattr(method, "_CAUTION", np.inf)
    assert data.fit(**options) == model
    monkeypatch.setattr(method, "_CAUTION", 0)
    guesses.clear()
    hasty = data.fit(**options)
    assert sum(guesses) > 1
    assert_optimal(data, hasty, **options)
    assert hasty.fit.rounds < model.fit.rounds + sum(guesses)
