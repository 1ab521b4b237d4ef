"""Proportional odds on real agents, against MASS::polr."""

import io

import numpy as np
import pandas as pd
import pytest

import splitfit
from splitfit_core.errors import SplitfitError
from study.harness import agents_on, assert_matches, cut, reference, table

GRADES = ["Low", "Medium", "High"]
SPREAD = ["rx", "sex", "decades", "obstruct"]


def tumours():
    rows = table("colon").assign(decades=lambda rows: (rows.age - 60) / 10)
    # One row of a fifth class; and three of it, of which no site has two.
    one, three = rows.index == 7, rows.index.isin([7, 600, 900])
    return rows.assign(lone=rows.extent.mask(one, 5), thin=rows.extent.mask(three, 5))


tenants, colon = agents_on("housing"), agents_on(tumours)


def assert_is_polr(model, name):
    expected = reference("ordinal")[name]
    assert_matches(model, expected)
    errors = {term.column: term.standard_error for term in model.inference.thresholds}
    estimates = {term.column: term.estimate for term in model.inference.thresholds}
    assert model.thresholds == pytest.approx(expected["thresholds"], rel=1e-6)
    assert estimates == pytest.approx(model.thresholds)
    assert errors == pytest.approx(expected["threshold_errors"], rel=1e-4)
    assert model.fit.gap < 1e-8


@pytest.mark.long
def test_the_command_line_fits_weighted_grades_and_predicts_each_one(tenants, command):
    options = "--target Sat --loss ordinal --classes Low,Medium,High --weights Freq --out m.json"
    fitted = command("fit", "--state", tenants.state, *options.split())
    assert fitted.status == 0, fitted.err
    assert "Medium|High" in fitted.out
    assert "(intercept)" not in fitted.out
    assert_is_polr(splitfit.Model.load("m.json"), "housing")
    predicted = pd.read_csv(io.StringIO(command("predict", "m.json", tenants.files["a"]).out))[:5]
    expected = np.array(reference("ordinal")["housing"]["probabilities"])
    assert predicted[[f"probability={name}" for name in GRADES]].values == pytest.approx(expected)
    assert list(predicted.prediction) == [GRADES[at] for at in expected.argmax(1)]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("colon", {"features": SPREAD}),
        ("sandwich", {"features": SPREAD, "sandwich": True}),
        ("offset", {"features": ["sex", "obstruct"], "offset": "decades"}),
        ("formula", {"formula": "extent ~ sex * decades + log(nodes + 1)", "where": "age >= 40"}),
    ],
)
def test_numbered_classes_match_polr(colon, name, options):
    model = colon.fit("extent", loss="ordinal", **options)
    assert_is_polr(model, name)
    rows = tumours().query("age >= 40 and nodes == nodes") if "where" in options else tumours()
    expected = np.array(reference("ordinal")[name]["probabilities"])
    assert model.predict(rows[:5]) == pytest.approx(expected, rel=1e-5)


def test_the_order_that_is_given_is_the_order():
    sites, options = cut(table("housing")), {"loss": "ordinal", "weights": "Freq"}
    model = splitfit.fit(sites, "Sat", classes=["high", "medium", "low"], **options)
    expected = reference("ordinal")["housing"]["estimates"]
    assert model.coefficients == pytest.approx({name: -each for name, each in expected.items()})
    assert list(model.thresholds) == ["High|Medium", "Medium|Low"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "no order of their own; list them all from the lowest"),
        ({"classes": ["Low", "High"]}, 'also has "Medium"'),
        ({"classes": ["Low", "Medum", "High"]}, 'also has "Medium"'),
        ({"classes": [*GRADES, "Top"]}, 'no row that the fit can use has "Top"'),
        ({"classes": [*GRADES, "low"]}, '"Low" twice'),
        ({"classes": GRADES, "intercept": False}, "thresholds in place of an intercept"),
    ],
)
def test_an_order_is_never_guessed(options, cause):
    with pytest.raises(SplitfitError, match=cause):
        splitfit.fit(cut(table("housing")), "Sat", loss="ordinal", **options)


@pytest.mark.parametrize(
    ("target", "classes", "cause"),
    [
        ("lone", [], "has a class other than"),
        ("thin", [], "has a class other than"),
        ("lone", [1, 2, 3, 4, 5], 'under 3 rows, if any, have "5"'),
        ("extent", [1, 2, 3, 4, 5], 'under 3 rows, if any, have "5"'),
    ],
)
def test_a_rare_class_is_refused_and_never_merged(colon, target, classes, cause):
    with pytest.raises(SplitfitError, match=f'"min_level_rows": .*{cause}'):
        colon.fit(target, loss="ordinal", features=SPREAD, classes=classes)


def test_a_listed_class_need_only_be_common_in_the_pool(colon):
    options = {"loss": "ordinal", "features": SPREAD}
    model = colon.fit("thin", classes=[1, 2, 3, 4, 5], **options)
    assert model.thresholds == pytest.approx(
        splitfit.fit([tumours()], "thin", **options).thresholds
    )
