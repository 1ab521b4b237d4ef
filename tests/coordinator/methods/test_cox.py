"""Cox's model with a baseline for each site, against CVXPY and statsmodels."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import splitfit
from pooled import Data, _solve
from splitfit_core.errors import SplitfitError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAMES = ["x0", "x1", "x2", "x3"]


def cohort(seed=0, rows=60, signal=0.5):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 4)) + rng.normal(size=(rows, 1))
    time = np.ceil(8 * rng.exponential(size=rows) / np.exp(signal * x @ [1, -1, 0.5, 0]))
    frame = pd.DataFrame(x * [1, 10, 0.1, 1] + [0, 100, 0, 0], columns=NAMES)
    site = np.digitize(np.arange(rows), [rows // 2, 5 * rows // 6])
    return frame.assign(time=time, dead=(rng.random(rows) < 0.7).astype(int), site=site)


def fit(rows, **options):
    sites = {f"s{site}": part.drop(columns="site") for site, part in rows.groupby("site")}
    return splitfit.fit(sites, "time", **{"loss": "cox", "event": "dead"} | options)


def statsmodels(rows, names=NAMES):
    return PHReg(rows.time, rows[names].to_numpy(float), rows.dead, strata=rows.site, ties="efron")


def coefficients(model):
    return np.array(list(model.coefficients.values()))


def objective(rows, w, **options):
    data = Data(rows[NAMES].values, rows.dead.values)
    penalty, constraints = data._penalty(cp.Constant(w[:, None]), **options)
    assert all(np.max(each.violation()) < 1e-7 for each in constraints)
    return penalty.value - statsmodels(rows).loglike(w) / len(rows)


def optimum(rows, **options):
    """The objective at CVXPY's point, so never below the true optimum."""
    x, v = rows[NAMES].values, cp.Variable(4)
    a, loss = (x - x.mean(0)) / x.std(0), 0
    for (site, time), tied in rows[rows.dead == 1].groupby(["site", "time"]):
        at_risk = ((rows.site == site) & (rows.time >= time)).values
        for gone in np.arange(len(tied)) / len(tied):
            parts = 1 - gone * rows.index.isin(tied.index)[at_risk]
            loss += cp.log_sum_exp(a[at_risk] @ v + np.log(parts))
    loss -= rows.dead.values @ a @ v
    penalty, constraints = Data(x, rows.dead.values)._penalty((v / x.std(0))[:, None], **options)
    _solve(loss / len(rows) + penalty, constraints)
    return objective(rows, v.value / x.std(0), **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"l1": 0.05},
        {"l1": 0.02, "l2": 0.1},
        *(
            pytest.param(each, marks=pytest.mark.long)
            for each in (
                {"group_lasso": 0.05},
                {"lp": 0.05},
                {"ball": 0.4},
                {"simplex": True},
            )
        ),
    ],
    ids=str,
)
def test_the_gap_is_true_of_cvxpys_optimum_at_every_round(options):
    rows = cohort()
    model, best = fit(rows, **options), optimum(rows, **options)
    assert (model.fit.status, model.fit.rounds <= 12) == ("optimal", True)
    assert model.fit.objective == pytest.approx(objective(rows, coefficients(model), **options))
    assert model.fit.objective == pytest.approx(best, rel=1e-6)
    bounds = [each.objective - each.gap for each in model.history if each.gap is not None]
    assert best - 1e-6 < max(bounds) <= best + 1e-12


@pytest.mark.parametrize("how", [{"metric": "diagonal"}, {"metric": "scalar"}, {"polish": False}])
def test_admm_by_itself_finds_the_same_optimum(how):
    rows = cohort()
    model = fit(rows, l1=0.02, l2=0.1, tol=1e-6, **how)
    assert model.fit.status == "optimal"
    assert model.fit.objective == pytest.approx(fit(rows, l1=0.02, l2=0.1).fit.objective, rel=1e-6)


def test_limits_bind():
    rows = cohort()
    model, kept = fit(rows, lower=0), ["x0", "x2"]
    assert model.coefficients["x1"] == 0
    kept += ["x3"] * (model.coefficients["x3"] > 0)
    expected = statsmodels(rows, kept).fit().params
    assert [model.coefficients[name] for name in kept] == pytest.approx(expected, rel=1e-3)


@pytest.mark.long
def test_a_wide_lasso_meets_the_conditions_of_its_optimum():
    rows, rng = cohort(rows=90), np.random.default_rng(1)
    rows = rows.join(pd.DataFrame(rng.normal(size=(90, 1100))).add_prefix("noise"))
    model = fit(rows, l1=0.15)
    names = list(model.coefficients)
    slopes = statsmodels(rows, names).score(coefficients(model)) / 90 / rows[names].std(ddof=0)
    used = coefficients(model) != 0
    assert (model.fit.status, used.any()) == ("optimal", True)
    assert slopes[used].values == pytest.approx(0.15 * np.sign(coefficients(model)[used]), rel=1e-3)
    assert slopes.abs().max() < 0.1502


@pytest.mark.parametrize("cv", [3, pytest.param("sites", marks=pytest.mark.long)])
def test_cross_validation_scores_what_a_fold_adds_to_the_partial_likelihood(cv):
    # With no ties, the least loss is 0.
    rows = cohort(rows=90).assign(time=lambda rows: rows.time + rows.index / 1000)
    model = fit(rows, cv=cv, path=3, standardize=False, tol=1e-12)
    folds = rows.site
    if cv == 3:
        folds = (rows.groupby("site").dead.rank(method="first") - 1 + rows.site) % 3
    step, total = model.path.steps[1], 0
    for fold in range(3):
        rest = rows[folds != fold]
        w = coefficients(fit(rest, l1=step.strength, standardize=False, tol=1e-12))
        total += statsmodels(rest).loglike(w) - statsmodels(rows).loglike(w)
    assert step.held_out.deviance == pytest.approx(2 * total / 90, rel=1e-6)
    assert (step.held_out.rmse, step.held_out.accuracy) == (None, None)
    assert not model.path.steps[0].equations[0].coefficients


@pytest.mark.parametrize("seed", [0, 1, 2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.parametrize("kind", ["spared", "first", "lone", "ordered"])
def test_an_infinite_estimate_is_named(kind, seed):
    rows = cohort(seed, rows=40 * 4**seed)
    rows.time += rows.index / len(rows)
    rows.loc[rows.time.idxmin(), "dead"] = 1
    cause = {
        "spared": (rows.dead == 0) & (rows.index % 2 == 0),
        "first": rows.time < 2,
        "lone": rows.index == rows.time.idxmin(),
        "ordered": rows.time.rank(),
    }
    model = fit(rows.assign(cause=1.0 * cause[kind]))
    assert (model.fit.status, model.fit.gap, model.inference) == ("separable", None, None)
    warning = model.fit.warnings[0]
    assert '"cause"' in warning
    assert "no intervals, as an estimate is infinite" in model.summary()
    assert kind == "ordered" or 'infinite for "cause":' in warning


def test_a_strong_effect_and_a_far_value_are_not_infinite():
    rows = cohort(rows=200, signal=5)
    rows.loc[rows.time.idxmax(), "x0"] = -1e7
    model = fit(rows)
    assert model.fit.status == "optimal"
    rest = fit(rows.assign(x0=rows.x0.clip(lower=-100)))
    assert model.coefficients == pytest.approx(rest.coefficients, rel=1e-5)


def test_columns_that_no_risk_set_varies_in_are_aliased():
    rows = cohort(rows=200).assign(ward=lambda rows: rows.index % 3)
    wider = rows.assign(beds=rows.site * 0.37, floor=rows.ward / 7, both=rows.x0 + rows.site)
    model, plain = fit(wider, strata=["ward"]), fit(rows, strata=["ward"])
    assert (model.fit.status, model.inference.aliased) == ("optimal", ("beds", "floor", "both"))
    assert coefficients(model) == pytest.approx([*coefficients(plain), 0, 0, 0])
    assert model.inference.likelihood_ratio.degrees_of_freedom == 4
    assert fit(wider, strata=["ward"], l1=0.01).coefficients["beds"] == 0


def test_a_model_with_no_columns_has_the_null_likelihood():
    rows = cohort()
    found = fit(rows[["time", "dead", "site"]]).inference
    assert found.log_likelihood == pytest.approx(statsmodels(rows).loglike(np.zeros(4)))
    assert (found.terms, found.likelihood_ratio) == ((), None)


@pytest.mark.parametrize(("codes", "alone"), [((0, 1), 0), ((0, 1), 1), ((1, 2), 0), ((1, 2), 1)])
def test_a_site_with_one_value_is_read_as_the_others_are(codes, alone):
    rows = cohort()
    rows.loc[rows.site == 0, "dead"] = alone
    model = fit(rows.assign(dead=np.take(codes, rows.dead)))
    assert model.inference.events == rows.dead.sum()
    assert coefficients(model) == pytest.approx(statsmodels(rows).fit().params, rel=1e-5)


def test_a_filter_that_leaves_only_ones_does_not_make_them_events():
    rows = cohort().assign(dead=lambda rows: rows.dead + 1)
    with pytest.raises(SplitfitError, match="no events"):
        fit(rows, where="dead < 2")


def test_other_causes_are_censored_and_named():
    rows = cohort()
    causes = rows.dead.map({1: "cancer", 0: "alive"}).mask(rows.index % 4 == 0, "other")
    model = fit(rows.assign(dead=causes), positive=["cancer"])
    expected = statsmodels(rows.assign(dead=causes == "cancer")).fit().params
    assert coefficients(model) == pytest.approx(expected, rel=1e-5)
    assert 'count as censored: "alive", "other"' in model.fit.warnings[0]


def test_a_row_with_a_gap_in_any_role_is_left_out():
    rows = cohort().assign(start=0.5, ward=lambda rows: rows.index % 2).astype(float)
    for row, name in enumerate(["time", "dead", "start", "ward"]):
        rows.loc[row, name] = np.nan
    model, whole = (fit(each, entry="start", strata=["ward"]) for each in (rows, rows[4:]))
    assert model.fit.rows_left_out == 4
    assert model.coefficients == pytest.approx(whole.coefficients)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"time": lambda r: r.time - 2}, {}, "a time must be 0 or more"),
        ({"time": "2020-01-31"}, {}, "a time must be a number"),
        ({"start": -1}, {"entry": "start"}, '"start" has a negative value'),
        ({"start": 1}, {"entry": "start"}, 'not after its entry in "start"'),
        ({"dead": lambda r: r.index % 3}, {}, "both 0 and 2"),
        ({"dead": lambda r: r.dead / 2}, {}, "no event's code"),
        ({"dead": lambda r: r.dead + (r.site == 1)}, {}, '"2" at site "s1" and "0" at site "s0"'),
        ({"dead": "yes"}, {}, "text in place of an event's code.*--positive"),
        ({"dead": "yes"}, {"positive": ["Dead"]}, 'names "Dead", which no row has'),
        ({"dead": 0}, {}, "there are no events"),
        ({"id": lambda r: r.index}, {"strata": ["id"]}, "nothing to compare"),
        ({}, {"method": "async"}, "async cannot go with --loss cox"),
        ({}, {"method": "dso", "l2": 1}, "dso"),
        ({}, {"split": "columns", "id": "x0"}, "--split columns"),
    ],
)
def test_bad_input_is_named(change, options, cause):
    with pytest.raises(SplitfitError, match=cause):
        fit(cohort().assign(**change), **options)
