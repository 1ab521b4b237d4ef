"""Proportional odds, against CVXPY and statsmodels."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

from pooled import Data, _solve, generate
from splitfit_core.errors import InputError
from splitfit_core.job.options import Limit, Path


def graded(seed, classes=4, rows=150, columns=4, signal=1.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    hidden = signal * x @ rng.normal(size=columns) + rng.logistic(size=rows)
    shares = np.cumsum(rng.dirichlet(np.full(classes, 2.0)))[:-1]
    y = np.digitize(hidden, np.quantile(hidden, shares)).astype(float)
    y[:classes] = range(classes)
    return Data(x * 10 ** rng.uniform(-2, 2, columns) + rng.normal(size=columns), y)


def numbers(model):
    return np.array(list(model.coefficients.values())), np.array(list(model.thresholds.values()))


def row_losses(data, w, thresholds):
    """From the model's definition, with none of our algebra."""
    cuts, y = np.r_[-np.inf, thresholds, np.inf], data.y.astype(int)
    linear = data.x @ w + data._offset()
    return -np.log(special.expit(cuts[y + 1] - linear) - special.expit(cuts[y] - linear))


def objective(data, w, thresholds, **options):
    penalty, constraints = data._penalty(cp.Constant(w[:, None]), **options)
    assert all(np.max(each.violation()) < 1e-7 for each in constraints)
    return data._shares() @ row_losses(data, w, thresholds) + penalty.value


def optimum(data, **options):
    """The objective at CVXPY's point, so never below the true optimum."""
    y, scales, shares = data.y.astype(int), data.x.std(0), data._shares()
    last = y.max()
    v, cuts = cp.Variable(len(scales)), cp.Variable(last)
    linear = (data.x - data.x.mean(0)) / scales @ v + data._offset()
    loss = 0
    for k in range(last + 1):
        own, weights = linear[y == k], shares[y == k]
        loss += weights @ cp.logistic(own - cuts[k]) if k < last else 0
        loss += weights @ cp.logistic(cuts[k - 1] - own) if k else 0
        loss -= weights.sum() * cp.log(1 - cp.exp(cuts[k - 1] - cuts[k])) if 0 < k < last else 0
    penalty, constraints = data._penalty((v / scales)[:, None], **options)
    _solve(loss + penalty, constraints)
    w = v.value / scales
    return objective(data, w, cuts.value + data.x.mean(0) @ w, **options)


PENALTIES = [
    {},
    {"l1": 0.03},
    {"l2": 0.1},
    {"l1": 0.02, "l2": 0.05, "unpenalized": ("1",)},
    {"group_lasso": 0.03},
    {"limits": (Limit(lower=0.0),)},
    {"ball": 0.5},
    {"simplex": True, "unpenalized": ("1",)},
]


@pytest.mark.parametrize("seed", range(2 * len(PENALTIES)))
def test_every_bound_is_below_the_pooled_optimum_and_the_last_meets_it(seed):
    data, options = graded(seed, classes=2 + seed % 5), PENALTIES[seed % len(PENALTIES)]
    if seed >= len(PENALTIES):
        rng = np.random.default_rng(seed)
        data.weights, data.offset = rng.uniform(0.2, 5, len(data.y)), rng.normal(3, 1, len(data.y))
    # The rows are sorted by class, so most sites lack most classes.
    model, best = data.fit(loss="ordinal", **options), optimum(data, **options)
    assert (model.fit.status, model.fit.rounds <= 15) == ("optimal", True)
    assert model.fit.objective == pytest.approx(objective(data, *numbers(model), **options))
    assert model.fit.objective == pytest.approx(best, rel=1e-6)
    bounds = [each.objective - each.gap for each in model.history if each.gap is not None]
    assert max(bounds) <= best + 1e-8
    assert model.fit.gap <= 1e-8 * best


@pytest.mark.parametrize("rounds", [3, 4, 5])
@pytest.mark.long
def test_a_fit_that_is_cut_short_is_within_its_gap(rounds):
    data = graded(1)
    fit = data.fit(loss="ordinal", l2=0.05, max_rounds=rounds + 1).fit
    assert fit.objective - fit.gap - 1e-8 <= optimum(data, l2=0.05) <= fit.objective + 1e-8


@pytest.mark.parametrize(
    "options", [{"metric": "scalar"}, {"metric": "diagonal"}, {"polish": False}]
)
@pytest.mark.long
def test_admm_alone_reaches_the_optimum(options):
    data = graded(2, rows=80)
    fit = data.fit(2, loss="ordinal", l2=0.1, **options).fit
    assert fit.status in ("optimal", "converged")
    assert fit.objective == pytest.approx(optimum(data, l2=0.1), rel=1e-6)


def test_two_classes_are_the_logistic_model():
    data = generate(0, "logistic")
    ordinal, logistic = data.fit(loss="ordinal"), data.fit(loss="logistic")
    assert ordinal.coefficients == pytest.approx(logistic.coefficients)
    assert ordinal.thresholds == pytest.approx({"0|1": -logistic.intercept})
    [threshold] = ordinal.inference.thresholds
    assert threshold.standard_error == pytest.approx(logistic.standard_errors.intercept)


def test_many_classes_sort_by_value_and_match_statsmodels():
    data = graded(3, classes=12, rows=400, columns=2)
    data.x /= data.x.std(0)
    model = data.fit(loss="ordinal")
    w, thresholds = numbers(model)
    theirs = OrderedModel(data.y, data.x, distr="logit")
    point = np.r_[w, thresholds[0], np.log(np.diff(thresholds))]
    assert list(model.thresholds)[-3:] == ["8|9", "9|10", "10|11"]
    assert model.inference.log_likelihood == pytest.approx(theirs.loglike(point), rel=1e-10)
    assert np.abs(theirs.score(point)).max() < 1e-4
    errors = np.sqrt(np.linalg.inv(-theirs.hessian(point)).diagonal()[:2])
    assert list(model.standard_errors.coefficients.values()) == pytest.approx(errors, rel=1e-4)
    assert model.fit.rounds <= 15


def test_a_class_of_one_row_and_a_strong_signal_take_few_rounds():
    data = graded(4, classes=3, rows=2000, signal=8.0)
    data.y[data.y == 2] = 3
    data.y[np.flatnonzero(data.y == 3)[5]] = 2
    fit = data.fit(loss="ordinal").fit
    assert (fit.status, fit.rounds <= 15) == ("optimal", True)


@pytest.mark.parametrize("wholly", [True, False])
@pytest.mark.long
def test_separation_is_named_and_a_penalty_mends_it(wholly):
    data = graded(5)
    data.x[:, 0] = data.y if wholly else (data.y == 3) & (data.x[:, 1] > data.x[:, 1].mean())
    model = data.fit(loss="ordinal")
    assert (model.fit.status, model.fit.gap, model.inference) == ("separable", None, None)
    assert any("separable" in warning for warning in model.fit.warnings)
    assert data.fit(loss="ordinal", l2=0.01).fit.status == "optimal"


@pytest.mark.parametrize(("exceptions", "status"), [(0, "separable"), (2, "optimal")])
@pytest.mark.parametrize("flagged", [15, 30])
@pytest.mark.long
def test_a_flag_that_marks_a_rare_class_is_not_overshot(flagged, exceptions, status):
    rng, row = np.random.default_rng(0), np.arange(3000)
    y = np.where(row < 30, 2.0, rng.integers(2, size=3000))
    y[:exceptions] = 0
    fit = Data(np.c_[row < flagged, rng.normal(size=3000)], y).fit(2, loss="ordinal").fit
    assert fit.status == status
    assert fit.rounds <= (15 if exceptions else 40)


def test_a_column_that_parts_only_one_threshold_is_no_separation():
    data = graded(6)
    data.x[:, 0] = (data.y > 1) * 1.0 + np.random.default_rng(0).uniform(0, 0.9, len(data.y))
    model = data.fit(loss="ordinal")
    assert model.fit.status == "optimal"
    assert model.fit.objective == pytest.approx(optimum(data), rel=1e-6)


def test_aliased_constant_and_nearly_collinear_columns():
    data = graded(7, columns=2)
    year = np.random.default_rng(0).integers(1990, 2020, len(data.y)) * 1.0
    plain = Data(np.c_[data.x, *((year - 2005) ** k for k in (1, 2, 3))], data.y)
    hard = Data(np.c_[data.x, data.x.sum(1), 0 * year + 1, year, year**2, year**3], data.y)
    easy, model = plain.fit(loss="ordinal"), hard.fit(loss="ordinal")
    assert model.inference.aliased == ("3",)
    assert model.inference.deviance == pytest.approx(easy.inference.deviance, rel=1e-8)
    cubic = model.standard_errors.coefficients["7"]
    assert cubic == pytest.approx(easy.standard_errors.coefficients["5"], rel=1e-4)


@pytest.mark.long
def test_each_step_of_a_path_is_optimal_and_is_scored_on_the_site_left_out():
    data, parts = graded(8, classes=3), np.array_split(np.arange(150), 3)
    model = data.fit(parts, loss="ordinal", path=Path(steps=4, by_site=True), standardize=False)
    assert not model.path.steps[0].equations[0].coefficients
    step = model.path.steps[1]
    options = {"l1": step.strength, "standardize": False}
    [equation] = step.equations
    w = np.array([equation.coefficients.get(name, 0.0) for name in model.coefficients])
    reached = objective(data, w, equation.thresholds, **options)
    assert reached == pytest.approx(optimum(data, **options), rel=1e-6)
    losses, hits = [], []
    for part in parts:
        rest = Data(np.delete(data.x, part, 0), np.delete(data.y, part))
        fitted = numbers(rest.fit(2, loss="ordinal", **options))
        each = np.array([row_losses(Data(data.x[part], 0 * part + k), *fitted) for k in range(3)])
        losses += list(each[data.y[part].astype(int), range(len(part))])
        hits += list(each.argmin(0) == data.y[part])
    assert step.held_out.deviance == pytest.approx(2 * np.mean(losses), rel=1e-4)
    assert step.held_out.accuracy == pytest.approx(np.mean(hits))


@pytest.mark.long
def test_folds_need_two_rows_of_each_class():
    data = graded(9, classes=3)
    assert data.fit(2, loss="ordinal", path=Path(steps=3, folds=3)).fit.status == "optimal"
    data.y[-1] = 3
    with pytest.raises(InputError, match='is "3" in only one row'):
        data.fit(2, loss="ordinal", path=Path(steps=3, folds=3))


def test_a_checkpoint_in_every_round_changes_nothing(restart_every_round):
    data = graded(10)
    whole = data.fit(loss="ordinal", sandwich=True)
    restart_every_round()
    assert data.fit(loss="ordinal", sandwich=True) == whole
