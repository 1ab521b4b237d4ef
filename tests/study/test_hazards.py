"""What follows a Cox fit, beside R: concordance, proportional hazards, predictions and scores."""

import io

import numpy as np
import pandas as pd
import pytest

import splitfit
from splitfit import InputError
from splitfit.estimators import FederatedClassifier, FederatedRegressor
from splitfit.inputs.options import spec_of
from splitfit_agent.linear.cox import concordance
from splitfit_agent.linear.cox.risk_sets import RiskSets
from splitfit_agent.tables.events import Times
from splitfit_core.results.shown.wording import formula_of
from study.harness import agents_on, cut, on_agents, reference, table, write

R = reference("hazards")
COLON = table("colon").assign(
    years=lambda rows: np.ceil(rows.time / 365), w=lambda rows: 0.5 + rows.age % 7 / 3
)
DEATHS = "Surv(time, status) ~ rx + sex + age + nodes"
YEARLY = "Surv(years, status) ~ rx + sex * obstruct + strata(surg)"
CASES = {
    "plain": {"formula": DEATHS},
    "ties": {"formula": YEARLY},
    "weights": {"formula": YEARLY, "weights": "w"},
    "computed": {"formula": "Surv(time, status) ~ log(nodes + 1) + age + I(age^2)"},
}

colon = agents_on(lambda: COLON)


def fit(formula, rows=COLON, by=None, **options):
    return splitfit.fit(cut(rows, by), formula=formula, device="numpy", **options)


@pytest.fixture(scope="module")
def deaths():
    return fit(DEATHS)


def assert_checked(model, expected):
    found, tests = model.inference, model.inference.proportional_hazards
    near = 1e-9 if found.concordance_exact else 1e-3
    assert found.concordance == pytest.approx(expected["concordance"], abs=near)
    assert [each.term for each in tests] == expected["terms"]
    assert [each.degrees_of_freedom for each in tests] == expected["df"]
    assert [each.statistic for each in tests] == pytest.approx(expected["statistic"], rel=1e-5)
    assert [each.p for each in tests] == pytest.approx(expected["p"], rel=1e-5)
    assert model.fit.rounds <= 12


@pytest.mark.parametrize("case", CASES)
def test_concordance_and_proportional_hazards_are_rs(case):
    model = fit(**CASES[case])
    assert_checked(model, R[case])
    assert model.inference.concordance_exact


def test_late_entries_are_rs_whatever_the_origin_of_time():
    formula, rows = "Surv(tstart, tstop, status) ~ treat + age + inherit", table("cgd")
    assert_checked(fit(formula, rows, "id"), R["entry"])
    rows[["tstart", "tstop"]] += 740_000
    assert_checked(fit(formula, rows, "id"), R["entry"])


@pytest.mark.long
@pytest.mark.parametrize("case", ["plain", "weights", "computed"])
def test_agents_give_the_same_and_blur_only_the_concordance_of_computed_terms(colon, case):
    model = colon.fit(**CASES[case])
    assert_checked(model, R[case])
    assert model.inference.concordance_exact == (case != "computed")


@pytest.mark.filterwarnings("ignore:Aliased", "ignore:Nearly collinear")
def test_a_test_is_of_its_own_term_among_aliased_and_nearly_collinear_columns():
    rows = COLON.assign(twice=2 * COLON.age, close=COLON.age + 1e-4 * COLON.extent)
    near, far = (
        fit(f"Surv(time, status) ~ rx + age + {terms}", rows).inference.proportional_hazards
        for terms in ("twice + close", "extent")
    )
    assert [each.term for each in near] == ["rx", "age", "close", "(overall)"]
    for place in (0, 1, 3):
        assert near[place].statistic == pytest.approx(far[place].statistic, rel=1e-4)


def test_events_at_one_time_have_no_trend_to_test():
    rows = COLON.assign(time=np.where(COLON.status, 7.3, 9.0))
    tests = fit("Surv(time, status) ~ age + sex", rows).inference.proportional_hazards
    assert [each.p for each in tests] == [None] * 3


def random_rows(seed, count):
    rng = np.random.default_rng(seed)
    exit = rng.integers(1, 8, count) * 1.0
    entry = np.floor(rng.random(count) * exit) if seed % 2 else np.zeros(count)
    strata, events = rng.integers(0, 3, count), rng.random(count) < rng.random()
    sets = RiskSets(Times(exit, entry if seed % 2 else None, strata), events)
    later = (exit > exit[:, None]) | ((exit == exit[:, None]) & ~events)
    paired = events[:, None] & later & (entry < exit[:, None]) & (strata == strata[:, None])
    return sets, paired, rng


@pytest.mark.parametrize("seed", range(40))
def test_the_count_of_pairs_is_that_of_every_pair_by_itself(seed):
    sets, paired, rng = random_rows(seed, 1 + 2 * seed)
    weights, eta = rng.random(sets.rows) + 0.1, rng.integers(0, 1 + seed, sets.rows) * 0.3
    paired = paired * np.outer(weights, weights)
    expected = (paired * (1 + np.sign(eta[:, None] - eta)) / 2).sum(), paired.sum()
    assert concordance.pairs(sets, weights, eta) == pytest.approx(expected, abs=1e-9)
    assert concordance.blurred_pairs(sets, weights, eta)[1] == pytest.approx(expected[1], abs=1e-9)


def test_two_rows_that_change_places_move_only_the_exact_count():
    sets, paired, rng = random_rows(2, 60)
    (first, second), eta = np.argwhere(paired)[0], rng.normal(size=60)
    counts = []
    for nudge in (-1e-9, 1e-9):
        eta[first] = eta[second] + nudge
        counts.append(
            [
                count(sets, np.ones(60), eta)[0]
                for count in (concordance.pairs, concordance.blurred_pairs)
            ]
        )
    assert np.diff(counts, axis=0)[0] == pytest.approx([1, 0], abs=1e-5)


def with_few_events():
    rows = COLON.assign(ward=np.where(COLON.index % 2, "east", "west"), flag=0, late=COLON.time)
    rows["local"] = np.where(rows.index < 511, rows.index % 2, 0)
    dead, alive = (rows.index[rows.status == status] for status in (1, 0))
    rows.loc[[dead[0], *alive[:20]], "ward"] = "annex"
    rows.loc[[dead[0], *alive[:20]], "flag"] = 1
    rows.loc[[dead[-1], *alive[-20:]], "local"] = 1
    rows.loc[[dead[0], *alive[:5]], "late"] = 1e7
    return rows


@pytest.mark.long
def test_the_test_is_withheld_where_it_would_show_one_events_time(tmp_path):
    rows = with_few_events()
    with on_agents(cut(rows), tmp_path) as agents:
        for formula in ("time, status) ~ ward", "time, status) ~ flag", "late, status) ~ age"):
            with pytest.warns(UserWarning, match="no test of proportional hazards"):
                found = agents.fit(formula=f"Surv({formula}").inference
            assert (found.proportional_hazards, found.concordance_exact) == ((), True)
        # One site's lone event hides among the others'.
        assert agents.fit(formula="Surv(time, status) ~ local").inference.proportional_hazards
    assert fit("Surv(time, status) ~ ward", rows).inference.proportional_hazards


@pytest.mark.long
def test_a_site_that_judges_its_own_cells_withholds_the_test(tmp_path):
    sites = cut(with_few_events())
    del sites["b"]
    with (
        on_agents(sites, tmp_path, {"allow_locally_rare": False}) as agents,
        pytest.warns(UserWarning, match="no test of proportional hazards"),
    ):
        assert not agents.fit(formula="Surv(time, status) ~ local").inference.proportional_hazards


def test_the_text_the_table_and_the_report_have_what_a_paper_needs(deaths, command, tmp_path):
    rows = deaths.table()
    kinds = dict(rows["kind"].value_counts().iter_rows())
    assert "intercept" not in kinds
    assert (kinds["likelihood ratio"], kinds["proportional hazards"]) == (1, 5)
    by_column = {row["column"]: row for row in rows.iter_rows(named=True)}
    assert by_column["age"]["ratio"] == pytest.approx(np.exp(deaths.coefficients["age"]))
    assert by_column["concordance"]["estimate"] == deaths.inference.concordance
    assert by_column["events"]["estimate"] == COLON.dropna(subset="nodes").status.sum()

    deaths.save(tmp_path / "model.json")
    assert command("report", tmp_path / "model.json", "--out", tmp_path / "page.html").status == 0
    for text in (deaths.summary(), (tmp_path / "page.html").read_text()):
        for part in (DEATHS, "hazard ratio", "likelihood-ratio test", "0.6422", "4.08", "0.54"):
            assert part in text
        assert "(intercept)" not in text
        assert "positive class" not in text


@pytest.mark.parametrize(
    "formula",
    [
        'Surv(start, `last day`, how %in% c("dead", "graft")) ~ a * b + strata(c, d)',
        "Surv(time/365, status == 2) ~ 1 + strata(c)",
    ],
)
def test_a_formula_is_printed_as_it_was_written(formula):
    assert formula_of(spec_of(None, {"formula": formula})) == formula


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"formula": DEATHS, "loss": "poisson"}, "implies --loss cox"),
        ({"formula": DEATHS, "event": "surg"}, "implies --event status"),
        ({"formula": "Surv(time, status) ~ status"}, "is the event"),
        ({"formula": "time ~ age + strata(sex)"}, "needs --event"),
        ({"formula": "time ~ age", "event": "status"}, "--event needs --loss cox"),
        ({"formula": DEATHS, "time_step": 30}, "--time-step"),
        ({"formula": DEATHS, "site_effects": True}, "absorbs"),
    ],
)
def test_options_that_contradict_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        spec_of(None, options)


def test_predictions_are_relative_hazards_and_say_why_not_risks(deaths, command, tmp_path):
    new = COLON.head(5).drop(columns=["time", "status"])
    assert deaths.predict(new) == pytest.approx(R["predicted"], rel=1e-6)
    assert deaths.predict(new, linear=True) == pytest.approx(np.log(R["predicted"]), rel=1e-5)
    with pytest.raises(InputError, match="refit with --baseline shared"):
        deaths.predict(new, time=365)

    deaths.save(tmp_path / "model.json")
    run = command("predict", tmp_path / "model.json", write({"new": new}, tmp_path)["new"])
    printed = pd.read_csv(io.StringIO(run.out))
    assert list(printed) == ["prediction", "linear_predictor"]
    assert printed.prediction.to_list() == pytest.approx(R["predicted"], rel=1e-6)
    assert "no baseline hazard" in run.err


@pytest.fixture(scope="module")
def men():
    return fit("Surv(time, status) ~ rx + age + obstruct + strata(surg)", where="sex == 'M'")


def assert_scored(scores, near):
    expected = R["scored"]
    assert scores.deviance == pytest.approx(expected["deviance"], rel=1e-7)
    assert scores.concordance == pytest.approx(expected["concordance"], abs=near)
    assert (scores.events, scores.calibration, scores.rmse) == (expected["events"], None, None)


def test_scores_on_files_are_rs(men, command, tmp_path):
    assert_scored(splitfit.evaluate(men, cut(COLON), where="sex == 'F'"), 1e-9)
    men.save(tmp_path / "men.json")
    files = write(cut(COLON), tmp_path).values()
    run = command("evaluate", tmp_path / "men.json", *files, "--where", "sex == 'F'")
    assert f"{R['scored']['concordance']:.6g}" in run.out
    with pytest.raises(InputError, match="there are no events"):
        splitfit.evaluate(men, cut(COLON), where="status == 0")


@pytest.mark.long
def test_scores_at_the_sites_are_rs_within_the_limits(men, colon, tmp_path):
    scores = splitfit.evaluate(men, colon.connection, where="sex == 'F'")
    assert_scored(scores, 2e-3)
    assert not scores.concordance_exact
    with (
        on_agents(cut(COLON.assign(status=1 * (COLON.index == 5))), tmp_path) as agents,
        pytest.raises(InputError, match=r"min_level_rows.*no events, or under 3"),
    ):
        splitfit.evaluate(men, agents.connection, where="age > 30")


def test_nested_models_are_tested_as_in_r(deaths):
    small, large = fit("Surv(time, status) ~ age"), fit("Surv(time, status) ~ age + rx")
    step = splitfit.compare(large, small).row(1, named=True)
    assert {key: step[key] for key in R["nested"]} == pytest.approx(R["nested"], rel=1e-6)
    assert step["formula"] == "Surv(time, status) ~ age + rx"
    for other, cause in (
        ("Surv(time, status) ~ age + rx + strata(sex)", "differ in --strata"),
        ("Surv(time, surg) ~ age + rx", "differ in --event"),
        ("Surv(time, status == 0) ~ age + rx", "different values as the event"),
    ):
        with pytest.raises(InputError, match=cause):
            splitfit.compare(small, fit(other))
    with pytest.raises(InputError, match=r"!is.na\(nodes\)"):
        splitfit.compare(small, deaths)


@pytest.mark.parametrize("estimator", [FederatedRegressor, FederatedClassifier])
def test_estimators_refuse_cox(estimator):
    with pytest.raises(ValueError, match=r"use splitfit\.fit"):
        estimator("cox").fit(COLON[["age"]], COLON.status)


def test_a_shared_baseline_gives_rs_risks_and_tests(command, tmp_path):
    options = {"baseline": "shared", "time_step": 365, "device": "numpy"}
    small, large = (
        splitfit.fit(cut(COLON), formula=f"Surv(time, status) ~ {terms}", **options)
        for terms in ("age", "age + rx")
    )
    assert splitfit.compare(small, large)["statistic"][1] == pytest.approx(R["shared"]["statistic"])
    assert large.predict(COLON.head(3), time=1095) == pytest.approx(R["shared"]["risks"])
    with pytest.warns(UserWarning, match="by the time 1095, and may be too low for 1400"):
        assert large.predict(COLON.head(3), time=1400) == pytest.approx(R["shared"]["risks"])
    assert not large.predict(COLON.head(3), time=0).any()
    assert "shared, in steps of 365" in large.summary()
    assert "a shared baseline has no certificate" in large.summary()

    large.save(tmp_path / "model.json")
    line = "predict", tmp_path / "model.json", write({"new": COLON.head(3)}, tmp_path)["new"]
    printed = pd.read_csv(io.StringIO(command(*line, "--time", "1100").out))
    assert printed.prediction.to_list() == pytest.approx(R["shared"]["risks"])
    assert "by the time 0, and may be too low for 30" in command(*line, "--time", "30").err
    assert not command(*line, "--time", "365").err
    assert "ends at the time" in command(*line, "--time", "9000").err
    with pytest.warns(UserWarning, match="shared baseline is not scored"):
        assert splitfit.evaluate(large, cut(COLON)).events == COLON.status.sum()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "Surv(tstart, tstop, status) ~ treat + age", "weights": "w"},
        {"formula": "Surv(tstop, status) ~ 1"},
        {
            "target": "tstop",
            "event": "status",
            "loss": "cox",
            "features": "age",
            "cv": 2,
            "steps": 2,
        },
    ],
)
def test_any_cox_model_prints_and_scores_its_own_rows_as_it_was_fitted(options):
    sites = cut(table("cgd").assign(w=lambda rows: 0.01 * (1 + rows.id % 3)), "id")
    sites["c"]["status"] = 0
    model = splitfit.fit(sites, device="numpy", **options)
    scores = splitfit.evaluate(model, sites)
    assert "one for each site" in model.summary()
    assert "intercept" not in model.table()["kind"]
    if found := model.inference:
        assert scores.deviance == pytest.approx(found.deviance)
        assert scores.concordance == pytest.approx(found.concordance)
