"""A formula beside the other options, judged by the same fit on columns made in advance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import splitfit
from splitfit.inputs.data import table_of
from splitfit.inputs.options import spec_of
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.policy import DEFAULT
from splitfit_agent.site import Site
from splitfit_core.errors import InputError
from splitfit_simulations.faults import Federation
from splitfit_simulations.harness.offline_fleet import FLEET, OfflineFleet
from study.harness import cut, table

COLON = table("colon").dropna().reset_index(drop=True)
FORMULA = "status ~ age * sex + log(time) + poly(nodes, 2, raw = TRUE) + rx"
MADE = COLON[["status", "age", "sex"]].assign(
    log=np.log(COLON.time),
    n1=COLON.nodes,
    n2=COLON.nodes**2,
    rx=COLON.rx,
    product=COLON.age * (COLON.sex == "M"),
)
BASES = "status ~ ns(age, df = 3) * sex + poly(time, 2) + I(nodes > 4)"

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(rows=COLON, **options):
    return splitfit.fit(cut(rows), device="cpu", **options)


def values(model):
    return [model.intercept, *model.coefficients.values()]


def tables(sites):
    return {site: table_of(rows, ReadOptions()) for site, rows in sites.items()}


@pytest.mark.parametrize(
    ("by_term", "by_column"),
    [
        (
            {"l1": 0.05, "unpenalized": ["poly(nodes,2,raw=TRUE)", "sex:age"]},
            {"l1": 0.05, "unpenalized": ["n1", "n2", "product"]},
        ),
        ({"group_lasso": 0.02}, {"group_lasso": 0.02, "groups": {"n": ["n1", "n2"]}}),
        (
            {"upper": {"age:sex=M": -0.05}, "lower": {"log(time)": -1}},
            {"upper": {"product": -0.05}, "lower": {"log": -1}},
        ),
        ({"cv": 3, "steps": 4, "policy": {}},) * 2,
        ({"method": "async", "l2": 0.1, "tol": 1e-12},) * 2,
    ],
    ids=["unpenalized", "groups", "limits", "cv", "async"],
)
def test_penalties_take_terms_and_columns(by_term, by_column):
    judge = fit(MADE, target="status", **by_column)
    assert values(fit(formula=FORMULA, **by_term)) == pytest.approx(values(judge), abs=1e-5)


def test_a_multinomial_model_predicts_through_its_formula():
    model = fit(formula="rx ~ poly(age, 2) + sex", loss="multinomial")
    judge = smf.mnlogit(
        "arm ~ age + I(age**2) + sex", COLON.assign(arm=COLON.rx.factorize(True)[0])
    )
    assert model.predict(COLON) == pytest.approx(judge.fit(disp=0).predict(), abs=1e-6)


def test_a_condition_can_be_the_target_and_a_filter_comes_before_the_terms():
    model = fit(formula="I(time > 1000) ~ log(nodes)", where="nodes > 0", loss="logistic")
    rows = COLON[COLON.nodes > 0].assign(long=1 * (COLON.time > 1000))
    judge = smf.logit("long ~ np.log(nodes)", rows).fit(disp=0)
    assert values(model) == pytest.approx(judge.params.tolist(), rel=1e-6)
    assert np.isnan(model.predict({"nodes": [0, -1, 1]})).tolist() == [True, True, False]


def test_gaps_are_filled_with_each_variables_own_mean():
    rows = table("colon")
    model = fit(rows, formula="time ~ poly(nodes, 2) + sqrt(differ)", missing="mean", policy={})
    filled = rows.assign(root=np.sqrt(rows.differ))
    filled = filled.fillna(filled[["nodes", "root"]].mean())
    judge = smf.ols("time ~ nodes + I(nodes**2) + root", filled).fit()
    assert model.predict(rows) == pytest.approx(judge.fittedvalues.to_numpy())


def test_rows_outside_every_interval_are_counted():
    model = fit(formula="time ~ cut(age, c(0, 10, 40, 60, 75))", policy={})
    assert model.fit.left_out_by == {"cut(age, c(0, 10, 40, 60, 75))": (COLON.age > 75).sum()}
    assert [name.split("=")[1] for name in model.coefficients] == ["(40,60]", "(60,75]"]
    assert not any("withh" in warning for warning in model.fit.warnings)


def test_a_reference_names_a_factor_by_its_column():
    model = fit(formula="time ~ factor(extent)", reference={"extent": 3})
    means = COLON.groupby("extent").time.mean()
    assert values(model) == pytest.approx([means[3], *(means[[1, 2, 4]] - means[3])])


def test_an_intercept_alone_and_a_dot_less_what_is_dropped():
    assert values(fit(formula="time ~ 1")) == pytest.approx([COLON.time.mean()])
    rows = COLON[["time", "age", "sex", "rx", "nodes"]].assign(w=1.0, site="here")
    model = fit(rows, formula="time ~ (. - rx)^2", drop=["nodes"], weights="w", site_effects=True)
    assert list(model.coefficients) == ["age", "sex=M", "site=b", "site=c", "age:sex=M"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "time ~ log(nodes)"}, r"finite number.*write log\(nodes \+ 1\)\. --where"),
        ({"formula": "log10(nodes) ~ age"}, r"write log10\(nodes \+ 1\)"),
        ({"formula": "time ~ sqrt(age - 30)"}, "not a finite number"),
        ({"formula": "1 / nodes ~ age"}, "not a finite number"),
        ({"formula": "time ~ agee"}, 'no column "agee" for --formula; did you mean "age"'),
        ({"formula": "time ~ log(sex)"}, "text in place of a number"),
        ({"formula": "time ~ poly(surg, 2)"}, "too few different values"),
        ({"formula": "time ~ ns(surg, df = 4)"}, "too few different values"),
        ({"formula": "time ~ poly(age, 15)"}, "from 1 to 10"),
        ({"formula": "time ~ 0"}, "nothing to fit"),
        ({"formula": "status ~ factor(time):factor(age)"}, "too many columns"),
        ({"target": "time", "reference": {"rx": "None"}}, 'its levels are "Lev", "Lev.5FU", "Obs"'),
        ({"target": "time", "reference": {"age": 60}}, "holds numbers"),
        ({"target": "time", "reference": {"sx": "M"}}, 'did you mean "sex"'),
        ({"target": "time", "site_effects": True, "cv": "sites"}, "cannot go with"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)


def test_site_effects_do_not_replace_another_column_called_site():
    rows = COLON[["time", "age"]].assign(site=COLON.rx)
    with pytest.raises(InputError, match="another of that name"):
        fit(rows, target="time", site_effects=True)
    model = fit(rows, target="time", site_effects=True, drop=["site"])
    assert list(model.coefficients) == ["age", "site=b", "site=c"]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_crashes_in_any_round_change_nothing(seed):
    spec = spec_of(None, {"formula": BASES, "site_effects": True})
    calm, stormy = (Federation(spec, tables(cut(COLON)), seed, rate) for rate in (0.0, 0.08))
    calm.run()
    stormy.run()
    assert stormy.faults
    assert stormy.model.coding == calm.model.coding
    assert stormy.model.coefficients == calm.model.coefficients


@pytest.mark.long
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_fleet_gives_the_model_of_as_many_sites(loss, tmp_path):
    sites = {f"d{number}": COLON[number::6] for number in range(6)}
    with OfflineFleet(tmp_path) as fleet:
        names = [fleet.enrol(Site("", rows, "cpu", DEFAULT)) for rows in tables(sites).values()]
        fleet.submit(spec_of(None, {"formula": BASES, "loss": loss, "fleet": FLEET, "coverage": 1}))
        for name in names * 200:
            fleet.now += 1.0
            fleet.check_in(name)
            if model := fleet.step():
                break
    judge = splitfit.fit(sites, formula=BASES, loss=loss)
    assert splitfit.Model(model).predict(COLON) == pytest.approx(judge.predict(COLON), abs=1e-5)


def test_a_site_column_names_the_sites_for_predict_too():
    model = splitfit.fit(COLON, formula="time ~ age", site_column="rx", site_effects=True)
    judge = smf.ols("time ~ age + rx", COLON).fit().fittedvalues.to_numpy()
    assert model.predict(COLON, site_column="rx") == pytest.approx(judge)
    with pytest.raises(InputError, match="fitted with --site-effects"):
        fit(formula="time ~ age").predict(COLON, site="a")


def test_categorical_says_when_the_formula_leaves_it_nothing_to_do():
    model = fit(formula="time ~ log(extent) + surg", categorical=["extent", "surg"])
    assert list(model.coefficients) == ["log(extent)", "surg=1"]
    assert any('did nothing for "extent",' in warning for warning in model.fit.warnings)


@pytest.mark.parametrize("degree", [1, 4, 8])
@pytest.mark.parametrize(("centre", "unit"), [(0, 1e-6), (1.7e9, 1e5)])
def test_polynomials_are_those_of_a_qr_decomposition(degree, centre, unit):
    t, y = np.random.default_rng(degree).gamma(3, size=(2, 400))
    model = fit(pd.DataFrame({"x": centre + unit * t, "y": y}), formula=f"y ~ poly(x, {degree})")
    q, r = np.linalg.qr(np.vander(t - t.mean(), degree + 1, increasing=True))
    assert values(model)[1:] == pytest.approx((y @ q * np.sign(np.diag(r)))[1:], abs=1e-6)
