"""Fits of formulas on real agents, and their predictions, beside R's."""

import csv
import io
import json
import re

import numpy as np
import pytest

import splitfit
from splitfit.inputs.data import table_of
from splitfit.inputs.options import spec_of
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.setup.description import describe
from splitfit_agent.setup.formulas.variables import for_fitting
from splitfit_agent.setup.rows import choose_rows
from splitfit_coordinator.setup.agreement import agree
from study.harness import agents_on, assert_matches, cut, reference, table

R = reference("formulas")
NEW = table("colon")[:8].assign(age=[5, 18, 40, 55, 61, 70, 85, 110])
FORMULAS = {
    "interactions": "status ~ age * sex + log(nodes + 1) + I(age^2) + rx:sex",
    "factors": "status ~ factor(extent) + cut(age, c(-Inf, 45, 60.5, Inf)) * sex + I(nodes > 4)",
    "no_intercept": "status ~ 0 + age + rx * sex + sqrt(nodes)",
    "polynomials": "status ~ poly(age, 3) * sex + poly(nodes, 2, raw = TRUE)",
    "given_knots": "status ~ ns(age, knots = c(50, 65), Boundary.knots = c(30, 80)) + sex",
}

colon = agents_on("colon")

pytestmark = pytest.mark.filterwarnings("ignore:A site effect")


def as_r_spells(column):
    return re.sub(r"(?<![ <>=!])=(?!=)", "", column)


def assert_as_in_r(model, expected, renamed=as_r_spells):
    ours = {renamed(column): column for column in model.coefficients}
    assert list(ours) == [name for name in expected["estimates"] if name != "(Intercept)"]
    named = {
        key: {ours.get(name, name): value for name, value in expected[key].items()}
        for key in ("estimates", "errors")
    }
    # For least squares R counts the variance as a parameter, and statsmodels and splitfit do not.
    aic = expected["aic"] - 2 * (model.loss == "squared")
    assert_matches(model, expected | named | {"aic": aic})
    assert model.fit.rows == expected["rows"]


def saved(model, folder):
    model.save(folder / "model.json")
    return json.loads((folder / "model.json").read_text())


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_is_fitted_and_predicts_as_in_r(colon, name, tmp_path):
    model = colon.fit(formula=FORMULAS[name], loss="logistic")
    assert_as_in_r(model, R[name])
    assert saved(model, tmp_path)["format"] == 3
    predicted = splitfit.Model.load(tmp_path / "model.json").predict(NEW)
    assert predicted == pytest.approx(R[name]["predictions"], rel=1e-5)


def test_a_spline_by_df_is_that_of_r_on_knots_near_the_quartiles(colon, tmp_path):
    model = colon.fit(formula="status ~ ns(age, df=4) + rx", loss="logistic")
    [basis] = (f["basis"] for f in saved(model, tmp_path)["coding"]["features"] if "basis" in f)
    ages = table("colon").age
    assert basis["knots"] == pytest.approx(ages.quantile([0.25, 0.5, 0.75]).tolist(), abs=2)
    assert ages.min() < basis["boundary"][0] < basis["boundary"][1] < ages.max()
    given = "knots = c({:g}, {:g}, {:g}), Boundary.knots = c({:g}, {:g})"
    given = given.format(*basis["knots"], *basis["boundary"])
    assert_as_in_r(model, R["pooled_knots"], lambda c: as_r_spells(c).replace("df = 4", given))
    assert model.predict(NEW) == pytest.approx(R["pooled_knots"]["predictions"], rel=1e-5)


def test_a_computed_response_and_offset(colon):
    model = colon.fit(formula="log(time) ~ exp(-nodes) + rx + offset(age / 100)")
    assert_as_in_r(model, R["response"])
    assert model.fit.left_out_by == {"exp(-nodes)": 18}
    assert model.predict(NEW.drop(columns="time")) == pytest.approx(R["response"]["predictions"])


@pytest.mark.parametrize(
    ("name", "rows", "formula", "loss"),
    [
        ("dot", "birthwt", "bwt ~ . - low - ftv + smoke:race", "squared"),
        ("offset", "epil", "y ~ trt * log(age) + offset(log(base))", "poisson"),
    ],
)
def test_other_tables(name, rows, formula, loss):
    model = splitfit.fit(cut(table(rows)), formula=formula, loss=loss, policy={})
    assert_as_in_r(model, R[name])


@pytest.mark.parametrize(
    "columns", [("--formula", "status ~ rx + age"), ("--target", "status", "--features", "rx,age")]
)
def test_reference_levels_and_site_effects_from_the_command_line(colon, command, columns):
    options = "--loss logistic --site-effects --reference rx=Obs --reference site=c --out m.json"
    ran = command("fit", "--state", colon.state, *columns, *options.split())
    assert ran.status == 0, ran.err
    assert "shows that site's mean" in ran.err
    assert_as_in_r(splitfit.Model.load("m.json"), R["references"])

    NEW.to_csv("new.csv", index=False)
    NEW.assign(site="b").to_csv("placed.csv", index=False)
    for arguments in (["new.csv", "--site", "b"], ["placed.csv"]):
        rows = csv.DictReader(io.StringIO(command("predict", "m.json", *arguments).out))
        predicted = [float(row["prediction"]) for row in rows]
        assert predicted == pytest.approx(R["references"]["predictions"], rel=1e-6)
    assert "give --site" in command("predict", "m.json", "new.csv").err
    assert 'no effect for site "d"' in command("predict", "m.json", "new.csv", "--site", "d").err


def test_a_formula_may_cross_the_site(colon):
    model = colon.fit(formula="status ~ age * site", loss="logistic", site_effects=True)
    assert_as_in_r(model, R["site_slopes"])
    assert model.predict(NEW, site="b") == pytest.approx(R["site_slopes"]["predictions"], rel=1e-6)


def test_random_formulas_give_the_columns_of_model_matrix():
    whole = table_of(table("colon"), ReadOptions())
    for design in R["designs"]:
        spec = spec_of(None, {"formula": design["formula"]})
        rows = for_fitting(whole, spec, "a")
        coding = agree(spec, {"a": describe(rows, spec)})
        sums = np.arange(1, len(rows) + 1) @ choose_rows(rows, spec, coding).x
        assert sums.tolist() == pytest.approx(design["sums"], rel=1e-7), design["formula"]
        assert as_r_spells(coding.columns[-1]) == design["last"]
