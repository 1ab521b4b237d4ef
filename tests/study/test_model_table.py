"""Ratios, reference levels and joint tests: in Python, the terminal, the report and CSV."""

import asyncio
import csv
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import splitfit
from browser import browser_page, needs_chromium, scrolls_sideways
from study.harness import agents_on, cut, reference, table, write

R = reference("paper")
RELEASED = Path(__file__).parents[1] / "front" / "formats" / "1"
FORMULA = "low ~ age + race * smoke + poly(lwt, 2)"

births = agents_on("birthwt")


def of_kind(model, kind, key="column"):
    return {row[key]: row for row in model.table().to_dicts() if row["kind"] == kind}


def read(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_tabled(model, expected, measure):
    rows = of_kind(model, "coefficient")
    assert {row["measure"] for row in rows.values()} == {measure}
    for key in "ratio", "ratio_low", "ratio_high":
        found = {name: row[key] for name, row in rows.items()}
        assert found == pytest.approx(expected[key], rel=1e-6 if key == "ratio" else 1e-4)
    tests = of_kind(model, "joint test", "term")
    assert tests.keys() == expected["joint"].keys()
    for term, test in expected["joint"].items():
        assert {key: tests[term][key] for key in test} == pytest.approx(test, rel=1e-4)


def test_odds_ratios_and_joint_tests_are_rs(births):
    model = births.fit(formula=FORMULA, loss="logistic", reference={"race": "white"})
    assert_tabled(model, R["logistic"], "odds ratio")
    assert model.inference.null_deviance == pytest.approx(R["logistic"]["null_deviance"], rel=1e-9)
    race = model.table().filter(term="race")
    assert race["kind"].to_list() == ["joint test", "reference", "coefficient", "coefficient"]
    assert race["column"].to_list() == [None, "race=white", "race=black", "race=other"]


def test_a_joint_test_uses_the_robust_covariance_when_that_is_asked_for():
    quine = cut(table("quine"))
    model = splitfit.fit(quine, "Days", loss="poisson", features=["Eth", "Age"], sandwich=True)
    assert_tabled(model, R["robust"], "rate ratio")
    assert model.inference.null_deviance == pytest.approx(R["robust"]["null_deviance"], rel=1e-9)


def test_a_joint_test_allows_for_clusters():
    seizures = cut(table("epil"), by="subject")
    options = {"formula": "y ~ factor(period) + trt", "loss": "poisson", "cluster": "subject"}
    model = splitfit.fit(seizures, **options)
    assert_tabled(model, R["clustered"], "rate ratio")
    assert "clustered std. error" in model.summary()


def test_an_estimated_dispersion_gives_f(births):
    gamma = births.fit(formula="bwt ~ race + smoke", loss="gamma")
    assert_tabled(gamma, R["gamma"], "ratio of means")
    assert gamma.inference.null_deviance == pytest.approx(R["gamma"]["null_deviance"], rel=1e-9)
    linear = births.fit("bwt", features=["race", "lwt"])
    test = of_kind(linear, "joint test", "term")["race"]
    found = {
        "f": test["statistic"],
        "p": test["p"],
        "null_deviance": linear.inference.null_deviance,
    }
    assert found == pytest.approx(R["linear"], rel=1e-6)
    assert (test["test"], test["df"], test["residual_df"]) == ("F", 2, 185)
    assert linear.table()["ratio"].is_null().all()


def test_a_multinomial_term_is_tested_in_all_classes_together():
    rows = table("birthwt")
    options = {"loss": "multinomial", "features": ["lwt", "smoke"]}
    model = splitfit.fit(cut(rows), "race", **options)
    coded = rows.assign(race=pd.Categorical(rows.race).codes)
    judge = smf.mnlogit("race ~ lwt + smoke", coded).fit(disp=0, tol=1e-12)
    smoke = model.table().filter(term="smoke")
    assert smoke["of_class"].to_list() == [None, "other", "white"]
    ratios = np.exp(judge.params.loc["smoke"].to_numpy())
    assert smoke["ratio"][1:].to_numpy() == pytest.approx(ratios, rel=1e-6)
    wald = judge.wald_test(np.eye(6)[[2, 5]], scalar=True)
    assert smoke["statistic"][0] == pytest.approx(wald.statistic, rel=1e-4)

    # A penalty spreads the effect over all three classes, and the ratios must not notice.
    ridge = splitfit.fit(cut(rows), "race", l2=1e-7, **options)
    assert ridge.table().filter(term="smoke")["ratio"].to_numpy() == pytest.approx(ratios, rel=1e-3)
    assert ridge.table()["ratio_low"].is_null().all()
    assert "This fit has no intervals" in ridge.summary()


def test_an_ordinal_model_has_odds_ratios_but_not_for_its_thresholds():
    options = {"loss": "ordinal", "weights": "Freq", "classes": ["Low", "Medium", "High"]}
    options["formula"] = "Sat ~ Infl + Type"
    plain, ridge = (splitfit.fit(cut(table("housing")), l2=l2, **options) for l2 in (0.0, 0.01))
    ratios = {name: row["ratio"] for name, row in of_kind(plain, "coefficient").items()}
    assert ratios == pytest.approx(R["ordinal"]["ratio"], rel=1e-6)
    joint = of_kind(plain, "joint test", "term")["Infl"]["statistic"]
    assert joint == pytest.approx(R["ordinal"]["joint"], rel=1e-4)
    for model in plain, ridge:
        thresholds = of_kind(model, "threshold")
        found = {name: row["estimate"] for name, row in thresholds.items()}
        assert found == pytest.approx(model.thresholds)
        assert [row["ratio"] for row in thresholds.values()] == [None, None]
        assert "Low|Medium" in model.summary()
        assert "(intercept)" not in model.summary()


def test_a_singular_sandwich_gives_no_joint_test():
    rows = table("epil").assign(half=lambda each: each.subject % 2)
    options = {"formula": "y ~ factor(period)", "loss": "poisson", "cluster": "half"}
    model = splitfit.fit({"all": rows}, **options)
    assert of_kind(model, "joint test", "term")["factor(period)"]["p"] is None
    assert "its covariance is singular" in model.summary()


def test_what_was_not_estimated_or_is_compared_with_nothing_has_no_ratio():
    rows = table("birthwt").assign(twice=lambda each: 2 * each.lwt)
    options = {"loss": "logistic", "features": ["race", "lwt", "twice"]}
    model = splitfit.fit(cut(rows), "low", intercept=False, **options)
    assert model.table()["kind"].to_list() == [*["intercept"] * 3, "coefficient", "aliased"]
    assert model.table()["ratio"].is_not_null().to_list() == [False, False, False, True, False]


def test_three_commands_write_the_same_table(births, command):
    job = "--state", births.state, "--loss", "logistic", "--formula", "low ~ race + lwt"
    job += "--where", "age >= 18"
    fitted = command("fit", *job, "--out", "model.json", "--csv", "fit.csv")
    assert fitted.status == 0, fitted.err
    lines = [" ".join(line.split()) for line in fitted.out.splitlines()]
    adults = int((table("birthwt").age >= 18).sum())
    shown = {"formula low ~ race + lwt", "where age >= 18", f"rows {adults}", "black reference"}
    assert shown <= set(lines)
    number = births.connection.jobs()[-1].id
    assert command("result", number, *job[:2], "--csv", "result.csv").status == 0
    assert command("report", "model.json", "--csv", "report.csv").status == 0
    assert read("fit.csv") == read("result.csv") == read("report.csv")
    frame = splitfit.Model.load("model.json").table()
    assert pl.read_csv("fit.csv", schema=frame.schema).equals(frame)
    assert "age &gt;= 18" in Path("model.html").read_text()


def test_a_table_never_replaces_an_input_or_the_model(births, command):
    files = list(births.files.values())
    for more, cause in (
        (["--csv", files[0]], "one of the input files"),
        (["--csv", "same", "--out", "./same"], "a file of its own"),
        (["--csv", "nowhere/table.csv"], "cannot write the table"),
    ):
        refused = command("fit", *files, "--target", "low", *more)
        assert (refused.status, cause in refused.err) == (2, True), refused.err
    assert command("fit", "--target", "low", "--detach", "--csv", "t.csv").status == 2
    refused = command("report", RELEASED / "network.safetensors", "--out", "n.html", "--csv", "n")
    assert (refused.status, "has no table" in refused.err) == (2, True)


def test_a_name_that_a_spreadsheet_would_run_stays_text(command, tmp_path):
    names = {"age": "=1+1", "lwt": "@SUM(A1)", "smoke": "-2+3", "ht": "a;=1", "ui": "-1"}
    rows = table("birthwt")[["low", *names]].rename(columns=names)
    files = write(cut(rows), tmp_path).values()
    assert command("fit", *files, "--target", "low", "--csv", "t.csv").status == 0
    written = read("t.csv")[1:]
    assert [row["column"] for row in written] == ["'=1+1", "'@SUM(A1)", "'-2+3", "a;'=1", "-1"]
    assert min(float(row["estimate"]) for row in written) < 0


@pytest.mark.parametrize(
    "name", ["logistic", "multinomial", "path", "private", "libsvm", "columns"]
)
def test_a_released_model_has_a_table(command, name):
    path = RELEASED / f"{name}.json"
    assert command("report", path, "--out", "page.html", "--csv", "t.csv").status == 0
    estimates = {row["column"]: row["estimate"] for row in read("t.csv")}
    for column, value in json.loads(path.read_text())["coefficients"].items():
        assert float(estimates[column]) == pytest.approx(value)


def test_a_wide_model_keeps_its_ratios_for_the_table():
    x = np.random.default_rng(0).normal(size=(60, 250))
    model = splitfit.fit({"all": (x, x[:, 0] > 0)}, loss="logistic", l1=0.2)
    assert "odds ratio" not in model.summary()
    ratios = model.table()["ratio"][1:].to_list()
    assert ratios == pytest.approx(list(map(math.exp, model.coefficients.values())))


def test_only_a_model_that_a_released_reader_would_misread_has_a_later_format(tmp_path):
    rows, path = cut(table("birthwt")[["bwt", "race", "age"]]), tmp_path / "model.json"
    for options, expected in (
        ({"where": "age >= 18", "reference": {"race": "white"}}, 1),
        ({"formula": "bwt ~ log(age)"}, 3),
        ({"site_effects": True}, 3),
        ({"loss": "gamma"}, 3),
    ):
        splitfit.fit(rows, "bwt", **options).save(path)
        assert json.loads(path.read_text())["format"] == expected


@pytest.mark.long
@needs_chromium
def test_the_forest_plot_puts_ratios_on_a_logarithmic_axis(command):
    rows = table("birthwt").assign(ht=lambda each: each.ht / 1e4)
    model = splitfit.fit(cut(rows), "low", loss="logistic", features=["race", "smoke", "ht"])
    model.save("model.json")
    assert command("report", "model.json").status == 0
    ratios = model.table()["ratio"].drop_nulls().to_numpy()
    assert ratios[-1] == math.inf
    address = Path("model.html").resolve().as_uri()

    async def look():
        async with browser_page(viewport={"width": 1100, "height": 700}) as (page, faults):
            await page.goto(address)

            async def middles(selector):
                boxes = [await each.bounding_box() for each in await page.locator(selector).all()]
                return np.array([box["x"] + box["width"] / 2 for box in boxes])

            labels = await page.locator("#table tfoot text").all_text_contents()
            ticks = (await middles("#table tfoot text"))[:-1]
            expected = np.interp(np.log(ratios[:-1]), np.log(np.array(labels[:-1], float)), ticks)
            assert await middles("#table circle") == pytest.approx(expected, abs=1.5)
            assert await page.locator("#table path").count() == 2
            await page.set_viewport_size({"width": 360, "height": 700})
            assert not await scrolls_sideways(page)
            assert faults == []

    asyncio.run(look())
