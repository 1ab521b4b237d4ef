"""Tests of nested models against R's anova(), and what must be refused."""

import re
import shlex
from itertools import combinations
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import splitfit
from splitfit import InputError
from study.harness import agents_on, cut, reference, table

R = reference("paper")
RELEASED = Path(__file__).parents[1] / "front" / "formats" / "1"
BIRTHS, COLON = table("birthwt"), table("colon")

colon = agents_on("colon")


def fit(formula, rows=BIRTHS, **options):
    return splitfit.fit(cut(rows), formula=formula, **options)


def assert_tested(found, expected):
    for key, values in expected.items():
        ours = found[key].drop_nulls().to_numpy()
        assert ours == pytest.approx(np.atleast_1d(values), rel=1e-4 if key == "p" else 1e-6), key


def advice(message):
    """The models to refit, and their filter."""
    names, where = re.search(r"Refit (.*) with --where (.*)", message).groups()
    return re.findall('"(.*?)"', names), *shlex.split(where)


@pytest.mark.parametrize(
    ("loss", "rows", "formulas", "options"),
    [
        ("logistic", "birthwt", ["low ~ lwt", "low ~ lwt + race", "low ~ lwt + race * smoke"], {}),
        ("squared", "birthwt", ["bwt ~ lwt", "bwt ~ lwt + race", "bwt ~ lwt + race * smoke"], {}),
        ("gamma", "birthwt", ["bwt ~ lwt", "bwt ~ lwt + race"], {}),
        ("tweedie", "quine", ["Days ~ Eth", "Days ~ Eth + Age"], {}),
        ("negative-binomial", "quine", ["Days ~ Eth", "Days ~ Eth + Age"], {}),
        (
            "ordinal",
            "housing",
            ["Sat ~ Infl", "Sat ~ Infl + Type"],
            {"weights": "Freq", "classes": ["Low", "Medium", "High"]},
        ),
    ],
)
def test_nested_models_are_tested_as_in_r(loss, rows, formulas, options):
    models = [fit(formula, table(rows), loss=loss, **options) for formula in formulas]
    found = splitfit.compare(*reversed(models))
    assert_tested(found, R["anova"][loss])
    assert found["formula"].to_list() == formulas
    assert found["aic"].to_list() == [model.inference.aic for model in models]


def test_a_column_that_costs_rows_is_refused_and_the_advice_gives_rs_test(colon, command):
    job = "fit", "--state", colon.state, "--loss", "logistic", "--target", "status"
    own = "rx,sex,age"
    assert command(*job, "--features", own, "--out", "small.json").status == 0
    assert command(*job, "--features", f"{own},nodes", "--out", "large.json").status == 0
    refused = command("compare", "small.json", "large.json")
    assert (refused.status, refused.out) == (2, "")
    assert "different rows (929 and 911)" in refused.err
    names, where = advice(refused.err)
    assert (names, where) == (["small.json"], "!is.na(nodes)")

    assert command(*job, "--features", own, "--where", where, "--out", "small.json").status == 0
    tested = command("compare", "small.json", "large.json", "--csv", "test.csv")
    assert tested.status == 0, tested.err
    assert f"{R['anova']['complete']['statistic']:.6g}" in tested.out
    assert_tested(pl.read_csv("test.csv"), R["anova"]["complete"])


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ({"where": "sex == 'F' or age > 60"}, {"formula": "time ~ rx + nodes + differ"}),
        ({"where": "age > 40 and extent > 1"}, {"formula": "time ~ rx + age", "where": "age < 70"}),
        ({}, {"formula": "time ~ rx + cut(age, c(40, 60, 70))"}),
        ({}, {"formula": "time ~ rx + log(nodes + 1)"}),
        ({}, {"formula": "time ~ rx + I(nodes > 3 | age > 60)"}),
    ],
)
def test_following_the_advice_gives_both_the_same_rows(small, large):
    jobs = {"model 1": {"formula": "time ~ rx", **small}, "model 2": large}
    models = {name: fit(rows=COLON, **job) for name, job in jobs.items()}
    with pytest.raises(InputError, match="different rows") as refusal:
        splitfit.compare(*models.values())
    names, where = advice(str(refusal.value))
    models |= {name: fit(rows=COLON, **jobs[name] | {"where": where}) for name in names}
    assert splitfit.compare(*models.values())["rows"].n_unique() == 1


def test_equal_counts_are_not_taken_for_the_same_rows():
    rows = BIRTHS.assign(place=range(len(BIRTHS)))
    first = fit("bwt ~ lwt", rows, where="place >= 10")
    second = fit("bwt ~ lwt + race", rows, where="place < 179")
    with pytest.raises(InputError, match="each used 179 rows, but perhaps not the same ones"):
        splitfit.compare(first, second)


def test_a_filter_may_be_spelled_in_another_way():
    first = fit("bwt ~ lwt", where="age >= 18 and (smoke == 1)")
    second = fit("bwt ~ lwt + race", where="smoke==1 & age>=18")
    assert splitfit.compare(first, second)["df"][1] == 2


def test_a_change_in_the_data_is_noticed_where_the_fits_show_it():
    small, edited = fit("bwt ~ lwt"), BIRTHS.copy()
    edited.loc[0, "bwt"] += 1
    for rows, sign in (
        (BIRTHS[1:], "the sites held 189 and 188 rows"),
        (edited, "null deviances differ"),
        (BIRTHS.assign(lwt=BIRTHS.ftv), "fits worse"),
    ):
        with pytest.raises(InputError, match=sign):
            splitfit.compare(small, fit("bwt ~ lwt + age", rows))
    two = {site: rows for site, rows in cut(BIRTHS).items() if site != "c"}
    with pytest.raises(InputError, match="--sites a,b"):
        splitfit.compare(small, splitfit.fit(two, formula="bwt ~ lwt + age"))


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("log(bwt) ~ lwt + age", {}, "different targets"),
        ("bwt ~ lwt + age", {"loss": "poisson"}, "differ in --loss"),
        ("bwt ~ lwt + smoke", {"weights": "age"}, "differ in --weights"),
        ("bwt ~ lwt + smoke + offset(age)", {}, "differ in --offset"),
        ("bwt ~ lwt + age", {"l2": 0.1}, "a penalty"),
        ("bwt ~ lwt + age", {"loss": "huber", "huber_delta": 500}, "no likelihood"),
        ("bwt ~ race + age", {}, 'not nested: "model 1" has "lwt"'),
        ("bwt ~ lwt", {}, "the same model"),
    ],
)
def test_models_that_the_test_does_not_hold_for_are_refused(formula, options, cause):
    with pytest.raises(InputError, match=cause):
        splitfit.compare(fit("bwt ~ lwt"), fit(formula, **options))


def test_other_classes_a_private_model_and_too_few_are_refused():
    white = fit("race ~ lwt", loss="logistic", positive=["white"])
    black = fit("race ~ lwt + age", loss="logistic", positive=["black"])
    for models, cause in (
        ([white, black], "--positive"),
        ([white, RELEASED / "private.json"], "it is private"),
        ([white], "two models or more"),
        ([[white, black]], "not a list"),
    ):
        with pytest.raises(InputError, match=cause):
            splitfit.compare(*models)


def test_reference_levels_and_site_effects_nest_and_robust_errors_are_warned_of():
    small = fit("bwt ~ race", reference={"race": "white"})
    large = fit("bwt ~ race", site_effects=True, sandwich=True)
    with pytest.warns(UserWarning, match="assumes independent rows"):
        assert splitfit.compare(small, large)["formula"][1] == "bwt ~ race + site"
    with pytest.raises(InputError, match='has "site"'):
        splitfit.compare(large, fit("bwt ~ race * age"))


@pytest.mark.long
def test_models_are_nested_just_when_r_finds_that_one_design_spans_the_other():
    contained = R["contained"]
    models = {side: splitfit.fit({"all": BIRTHS}, formula=f"bwt ~ {side}") for side in contained}
    wrong = []
    for first, second in combinations(models, 2):
        try:
            accepted = len(splitfit.compare(models[first], models[second])) == 2
        except InputError:
            accepted = False
        if accepted != (first in contained[second] or second in contained[first]):
            wrong.append((first, second, accepted))
    assert wrong == []
