"""Survival curves and a shared baseline, against R's survfit, survdiff and coxph."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

import splitfit
from fleet import Fleet
from splitfit.inputs.options import spec_of
from splitfit_core.results.survival import Survival
from study.harness import agents_on, cut, reference, table, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

R, STEPS = reference("time_grid"), reference("merged_steps")
COLON = table("colon").assign(w=lambda r: 0.5 + r.age % 7 / 3, shift=lambda r: r.extent / 4)
SHARED = {"loss": "cox", "event": "status", "baseline": "shared", "time_step": 30}
FEATURES = ["rx", "sex", "age", "nodes"]

colon = agents_on("colon")


def curves(sites, target="time", **options):
    return splitfit.survival(sites, target, **{"event": "status", "device": "numpy"} | options)


def shared(sites, *target, **options):
    return splitfit.fit(sites, *target, **SHARED | {"device": "numpy"} | options)


def assert_curve(curve, expected):
    for name in expected.keys() - {"median"}:
        found = [getattr(point, name) for point in curve.points]
        assert found == pytest.approx(expected[name], rel=1e-9), name
    assert [curve.median, *curve.median_interval] == expected["median"]


def assert_arms(result, expected):
    for curve in result.curves:
        assert_curve(curve, expected["curves"][curve.group])
    assert [each.expected for each in result.curves] == pytest.approx(expected["expected"])
    test = result.log_rank
    assert (test.statistic, test.p) == pytest.approx((expected["statistic"], expected["p"]))
    assert test.degrees_of_freedom == 2


def assert_as_r(model, expected):
    found = model.inference
    errors = {term.column: term.standard_error for term in found.terms}
    assert errors == pytest.approx(expected["errors"], rel=1e-4)
    for name, estimate in expected["estimates"].items():
        assert model.coefficients[name] == pytest.approx(estimate, abs=1e-4 * errors[name])
    assert found.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-7)
    assert found.likelihood_ratio.statistic == pytest.approx(expected["likelihood_ratio"])
    assert (found.events, model.fit.status) == (expected["events"], "converged")
    assert model.fit.rounds <= 25
    assert not any("gap" in each for each in model.fit.warnings)


def test_curves_and_the_log_rank_test_match_r():
    result = curves(cut(COLON), by="rx", time_step=365)
    assert_arms(result, R["by_arm"])
    assert not result.merged


def test_merged_curves_on_agents_match_r_and_reach_the_report(colon, command):
    flags = ["--target", "time", "--event", "status", "--by", "rx", "--time-step", 30]
    ran = command("survival", *flags, "--state", colon.state, "--out", "c.json", "--csv", "c.csv")
    assert (ran.status, "Steps of time were merged" in ran.err) == (0, True), ran.err
    assert f"χ² {R['merged_curves']['statistic']:.4g} on 2 df" in ran.out
    result = Survival.from_bytes(Path("c.json").read_bytes())
    assert_arms(result, R["merged_curves"])
    rows = pd.read_csv("c.csv")
    assert (
        rows[rows.group == "Obs"].at_risk.tolist() == R["merged_curves"]["curves"]["Obs"]["at_risk"]
    )
    assert command("report", "c.json").status == 0
    page = Path("c.html").read_text("utf-8")
    assert (page.count("<polyline"), page.count("<polygon")) == (3, 3)
    assert ">315</text>" in page
    assert "curves from `splitfit survival`" in command("predict", "c.json", colon.files["a"]).err


def test_a_filtered_curve_whose_steps_hold_enough_is_not_merged(colon):
    options = {"event": "status", "time_step": 1200, "where": "age > 60"}
    result = splitfit.survival(colon.connection, "time", **options)
    assert_curve(result.curves[0], R["older"])
    assert (result.merged, result.fit.rows_filtered_out) == (False, (COLON.age <= 60).sum())


def test_a_curve_with_entry_times_matches_r():
    result = curves(cut(table("cgd"), "id"), "tstop", entry="tstart", time_step=7)
    assert_curve(result.curves[0], R["entries"])
    assert result.curves[0].at_risk(0) == 128
    assert any("within one step" in each for each in result.fit.warnings)


def test_a_curve_that_rests_at_a_half_and_ends_at_zero():
    rows = pd.DataFrame({"time": [0, 0.3, 2.1, 2.7], "status": 1})
    [curve] = curves([rows[:2], rows[2:]], time_step=0.3).curves
    assert [each.time for each in curve.points] == [0, 0.3, 2.1, 2.7]
    assert (curve.median, curve.points[-1].survival, curve.points[-1].lower) == (1.2, 0, None)


def test_a_shared_baseline_matches_r_and_gives_its_absolute_risks(tmp_path):
    # The last site has no events, and codes as R does.
    rows = COLON.sort_values("status", ascending=False).assign(status=lambda r: r.status + 1)
    model = shared(cut(rows), "time", features=FEATURES)
    assert_as_r(model, R["plain"])
    model.save(tmp_path / "model.json")
    baseline = splitfit.Model.load(tmp_path / "model.json")._record.baseline_hazard
    patient = {"rx=Obs": 1, "sex=M": 1, "age": 60, "nodes": 3}
    predictor = sum(model.coefficients[name] * value for name, value in patient.items())
    hazards = np.array([baseline.at(365), baseline.at(1825)])
    assert np.exp(-hazards * np.exp(predictor - baseline.predictor)) == pytest.approx(
        R["survival"], rel=1e-5
    )


def test_a_merged_baseline_on_agents_matches_r(colon, command):
    flags = "--loss cox --event status --baseline shared --time-step 30 --target time --out m.json"
    ran = command("fit", *flags.split(), "--features", ",".join(FEATURES), "--state", colon.state)
    assert (ran.status, "each holds 30 rows" in ran.err) == (0, True), ran.err
    model = splitfit.Model.load("m.json")
    assert list(model._record.baseline_hazard.times) == STEPS["cox"]
    assert_as_r(model, R["merged"])


def test_robust_errors_under_a_policy_match_r():
    more = {"weights": "w", "offset": "shift", "sandwich": True, "policy": {}}
    assert_as_r(shared(cut(COLON), "time", features=FEATURES, **more), R["merged_weighted"])


def test_a_long_grid_is_rotated_without_changing_the_fit():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"time": np.arange(12_000) // 40 + 1, "status": 1})
    rows["x"] = random.normal(size=len(rows)) - rows.time / 200
    sites, options = cut(rows.sample(frac=1, random_state=0)), {"time_step": 1, "sandwich": True}
    bare, hidden = (shared(sites, "time", policy=each, **options) for each in (None, {}))
    assert len(hidden._record.baseline_hazard.times) == 300
    assert hidden.coefficients == pytest.approx(bare.coefficients, rel=1e-9)
    errors = [model.inference.terms[0].standard_error for model in (bare, hidden)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-9)


def test_a_model_with_no_columns_has_the_null_likelihood():
    model = shared(cut(COLON.dropna(subset="nodes")), formula="Surv(time, status) ~ 1", policy={})
    null = R["merged"]["log_likelihood"] - R["merged"]["likelihood_ratio"] / 2
    assert model.inference.log_likelihood == pytest.approx(null, abs=1e-7)


def test_a_long_set_up_leaves_rounds_enough():
    formula = "Surv(time, status) ~ ns(age, df = 3) + rx * sex + log(nodes + 1)"
    model = shared(cut(COLON), formula=formula, where="extent > 1", sandwich=True, policy={})
    assert (model.fit.status, model.fit.rounds <= 25) == ("converged", True)


def test_weights_offsets_entries_formulas_and_robust_errors_match_r():
    more = {"weights": "w", "offset": "shift", "sandwich": True}
    assert_as_r(shared(cut(COLON), "time", features=FEATURES, **more), R["weighted"])
    formula = "Surv(time, status) ~ sex * age + log(nodes + 1)"
    assert_as_r(shared(cut(COLON), formula=formula), R["formula"])
    formula = "Surv(tstart, tstop, status) ~ treat + age + cluster(id)"
    assert_as_r(shared(cut(table("cgd"), "id"), formula=formula, time_step=7), R["clustered"])


def test_penalties_reach_the_pooled_optimum():
    import cvxpy as cp

    names = ["age", "obstruct", "extent"]
    options = {"features": names, "standardize": False}
    ridge = shared(cut(COLON), "time", l2=0.05, **options)
    assert [ridge.coefficients[name] for name in names] == pytest.approx(R["ridge"], rel=1e-4)

    rows = COLON[:150]
    lasso = shared(cut(rows), "time", l1=0.02, upper=0.2, time_step=730, **options)
    x, steps, dead = rows[names].to_numpy(float), np.ceil(rows.time / 730), rows.status == 1
    beta = cp.Variable(3)
    logs = (cp.log_sum_exp(x[steps >= k] @ beta) * n for k, n in steps[dead].value_counts().items())
    objective = (sum(logs) - x[dead].sum(axis=0) @ beta) / len(rows) + 0.02 * cp.norm1(beta)
    least = cp.Problem(cp.Minimize(objective), [beta <= 0.2]).solve(solver="CLARABEL")
    assert lasso.fit.objective == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("marked", ["status == 0 and age > 70", "time <= 30 and status == 1"])
def test_an_infinite_estimate_is_named(marked):
    rows = COLON.assign(flag=COLON.eval(marked).astype(int))
    rows.loc[rows.time < 60, "time"] = rows.time.where(rows.flag == 1, 60)
    with pytest.warns(splitfit.ConvergenceWarning, match='infinite for "flag":'):
        model = shared(cut(rows), "time", features=["age", "flag", "nodes"])
    assert (model.fit.status, model.inference, model.fit.rounds <= 25) == ("separable", None, True)


def test_a_column_that_others_add_up_to_is_aliased():
    rows = COLON.assign(both=COLON.age + 2 * COLON.nodes)
    model = shared(cut(rows), "time", features=[*FEATURES, "both"])
    assert model.inference.aliased == ("both",)
    assert_as_r(model, R["plain"])


@pytest.mark.parametrize("seed", range(4))
def test_rare_strong_and_skewed_columns_converge_within_the_cap(seed):
    from statsmodels.duration.hazard_regression import PHReg

    random, n = np.random.default_rng(seed), 600
    x = pd.DataFrame({"rare": 1.0 * (np.arange(n) < 8), "skewed": random.lognormal(0, 1.3, n)})
    x["year"] = random.uniform(1990, 2020, n)
    x["square"] = x.year**2
    time = random.exponential(np.exp(-3 * x.rare - 0.4 * x.skewed.clip(upper=12)))
    rows = x.assign(time=time.clip(max=2), status=1 * (time < 2))
    model = shared(cut(rows), "time", time_step=0.01)
    steps = np.ceil(rows.time / 0.01 - 1e-9)
    theirs, found = (
        PHReg(steps, x - x.mean(), rows.status),
        np.array([*model.coefficients.values()]),
    )
    score = theirs.score(found)
    assert -score @ np.linalg.solve(theirs.hessian(found), score) < 1e-7
    assert model.fit.status == "converged"


@pytest.mark.parametrize(
    ("run", "rows", "options", "said"),
    [
        (curves, {"status": 0}, {}, "there are no events"),
        (curves, {"time": -1}, {}, "a time must be 0 or more"),
        (curves, {"status": COLON.extent}, {}, "no event's code"),
        (curves, {}, {"by": "status"}, "cannot be --by too"),
        (curves, {}, {"by": "arm"}, 'no column "arm"'),
        (curves, {}, {"time_step": 1e-12}, "far too small"),
        (curves, {}, {"time_step": None}, "needs --target, --event and --time-step"),
        (shared, {}, {"strata": ["sex"]}, "cannot go with --strata"),
        (shared, {}, {"l1": 0.1, "path": True}, "too few for --path"),
    ],
)
def test_bad_input_is_named(run, rows, options, said):
    with pytest.raises(splitfit.InputError, match=said):
        run(cut(COLON.assign(**rows)), "time", **{"time_step": 30} | options)


@pytest.mark.long
def test_a_shared_baseline_is_the_same_through_kills(tmp_path):
    sites = {"a": COLON[:600], "b": COLON[600:]}
    write(sites, tmp_path)
    spec = spec_of("time", SHARED | {"features": FEATURES})
    with Fleet(tmp_path) as fleet:
        fleet.start_coordinator()
        fleet.connect()
        for site in sites:
            fleet.start_agent(site)
        fleet.wait_for_sites(*sites)
        # A job is held five rounds short of its limit, which is here between two Newton steps.
        with fleet.unfinished(replace(spec, max_rounds=19), tuple(sites)) as job:
            fleet.reach(job, 11)
            for name in ("hub", "b"):
                fleet.daemons[name].kill()
                fleet.restart(name)
        assert_as_r(fleet.finish(job), R["merged"])
