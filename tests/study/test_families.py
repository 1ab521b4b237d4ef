"""The gamma, Tweedie and negative binomial losses and --trials, on real agents, against R."""

import json
import warnings

import numpy as np
import pytest

import splitfit
from churning import simulated
from fleet import Fleet
from splitfit.inputs.data import table_of
from splitfit_agent.files.read_options import ReadOptions
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.fleet.churn import Churn
from study.harness import (
    INTERCEPT,
    agents_on,
    assert_matches,
    cut,
    near,
    on_agents,
    reference,
    table,
    write,
)

R = reference("families")
FEATURES = ("trt", "age", "period")
WEIGHTED = {"weights": "weight", "offset": "log_base"}
PLAIN = {
    "gamma": {"target": "cost", "loss": "gamma"},
    "tweedie": {"target": "amount", "loss": "tweedie"},
    "negative_binomial": {"target": "y", "loss": "negative-binomial"},
    "logistic": {"target": "y", "loss": "logistic", "trials": "days"},
    "probit": {"target": "y", "loss": "probit", "trials": "days"},
}
CASES = PLAIN | {f"{name}_weighted": case | WEIGHTED for name, case in PLAIN.items()}
CASES["tweedie_weighted"] |= {"power": 1.2}
CASES = {name: case | {"features": FEATURES} for name, case in CASES.items()}
PRIVATE = {"epsilon": 1, "bounds": {"ranges": {"y": (0, 9)}}}
ABSENCES = {"target": "Days", "loss": "negative-binomial"}


def seizures():
    """With the columns that families.R adds."""
    rows = table("epil")
    amount = rows.y * rows.age / 7
    rows = rows.assign(weight=1 + rows.subject % 3, log_base=np.log(rows.base), amount=amount)
    return rows.assign(cost=amount + rows.base / 3, days=rows.y + rows.base)


agents = agents_on(seizures)


def by_term(model, key):
    return {term.column or INTERCEPT: getattr(term, key) for term in model.inference.terms}


def assert_as_r(model, expected):
    assert_matches(model, expected, rounds=30 if "theta" in expected else 15)
    assert model.fit.gap <= 1e-8 * abs(model.fit.objective)
    assert model.fit.rows == expected["rows"]
    assert by_term(model, "p") == pytest.approx(expected["p"], rel=1e-4)
    for key in ("dispersion", "theta", "theta_standard_error"):
        assert getattr(model.inference, key) == near(expected.get(key)), key


@pytest.mark.parametrize("case", CASES)
def test_a_family_on_agents_is_rs(agents, case):
    model = agents.fit(**CASES[case])
    assert_as_r(model, R[case])
    unknown = seizures().head(6).drop(columns=["days", "weight", CASES[case]["target"]])
    assert model.predict(unknown) == pytest.approx(R[case]["predictions"], rel=1e-6)


def test_a_negative_binomial_takes_a_formula_and_a_filter(agents):
    formula = "y ~ trt * age + offset(log(base))"
    model = agents.fit(formula=formula, where="period > 1", loss="negative-binomial")
    assert_as_r(model, R["of_a_formula"])


@pytest.mark.parametrize("case", CASES)
def test_robust_errors_are_those_of_rs_sandwich(case):
    device = "numpy" if case in PLAIN else "cpu"
    model = splitfit.fit(cut(seizures()), **CASES[case], sandwich=True, device=device)
    assert by_term(model, "standard_error") == pytest.approx(R[case]["sandwich"], rel=1e-5)


@pytest.mark.parametrize("case", ["gamma_weighted", "tweedie", "probit_weighted"])
def test_a_fleet_is_rs(case):
    rows = seizures()
    tables = {f"d{n}": table_of(rows[n::6], ReadOptions()) for n in range(6)}
    assert_as_r(simulated(tables, **CASES[case]).run(), R[case])


def test_a_fleets_dispersion_and_errors_are_those_of_the_devices_that_it_covers():
    rows, case = seizures(), CASES["gamma_weighted"]
    devices = {f"d{n}": rows[n::15] for n in range(15)}
    tables = {name: table_of(held, ReadOptions()) for name, held in devices.items()}
    model = simulated(tables, Churn(seed=1), **case, coverage=0.8).run()
    assert model.fit.fleet.scaled_on != model.fit.fleet.covered
    covered = splitfit.fit([devices[name] for name in model.fit.site_names], **case)
    errors = by_term(covered, "standard_error")
    assert by_term(model, "standard_error") == pytest.approx(errors, rel=0.01)
    assert model.inference.aic == pytest.approx(covered.inference.aic, rel=1e-5)


def test_the_command_line_fits_groups_and_counts(command, tmp_path):
    files = write(cut(table("esoph")), tmp_path).values()
    grouped = ("--target", "ncases", "--loss", "logistic", "--trials", "people", "--drop", "tobgp")
    assert command("fit", *files, *grouped, "--out", "model.json").status == 0
    assert_matches(splitfit.Model.load("model.json"), R["esoph"])

    files = write(cut(table("quine")), tmp_path).values()
    counts = ("--target", "Days", "--loss", "negative-binomial")
    assert command("fit", *files, *counts, "--out", "model.json").status == 0
    assert_as_r(splitfit.Model.load("model.json"), R["quine"])
    saved = json.loads((tmp_path / "model.json").read_text())
    assert saved["theta"] == saved["inference"]["theta"]


def test_the_help_says_what_each_loss_is_for(command):
    section = " ".join(command("fit", "--help").out.split("Losses:")[1].split())
    for name, rule in LOSSES.items():
        assert rule.purpose
        assert f"{name} {rule.purpose}".replace("- ", "-") in section.replace("- ", "-")
    assert "not a survival model" in LOSSES["exponential"].purpose


@pytest.mark.long
def test_theta_is_the_same_through_kills_of_the_coordinator_and_an_agent(tmp_path):
    sites = cut(table("quine"))
    sites = {"a": sites["a"], "b": table("quine")[len(sites["a"]) :]}
    write(sites, tmp_path)
    with Fleet(tmp_path) as fleet:
        fleet.start_coordinator()
        fleet.connect()
        for site in sites:
            fleet.start_agent(site)
        fleet.wait_for_sites(*sites)
        undisturbed = fleet.finish(fleet.analyst.submit(FitSpec(**ABSENCES), tuple(sites)).id)
        held_at = undisturbed.fit.rounds - 3
        # Until its last rounds θ is on the move, and the history has no gap.
        assert [each.gap for each in undisturbed.history if each.round == held_at] == [None]
        with fleet.unfinished(FitSpec(**ABSENCES, max_rounds=held_at + 5), tuple(sites)) as job:
            fleet.reach(job, held_at - 1)
            for name in ("hub", "b"):
                fleet.daemons[name].kill()
                fleet.restart(name)
        model = fleet.finish(job)
    assert_as_r(model, R["quine"])
    assert (model.theta, model.history) == (undisturbed.theta, undisturbed.history)


def test_groups_are_their_trials_one_by_one():
    groups = table("esoph").drop(columns=["agegp", "tobgp"])
    people = groups.loc[groups.index.repeat(groups.people)]
    people = people.assign(ncases=1 * (people.groupby(level=0).cumcount() < people.ncases))
    options = {"target": "ncases", "loss": "logistic", "l1": 0.01, "device": "numpy"}
    one_by_one = splitfit.fit(cut(people.drop(columns="people")), **options)
    for more in ({}, {"method": "async", "group_size": 1}):
        grouped = splitfit.fit(cut(groups), trials="people", **options, **more)
        assert grouped.coefficients == pytest.approx(one_by_one.coefficients, abs=1e-3)
        assert grouped.fit.objective == pytest.approx(one_by_one.fit.objective, rel=1e-7)


@pytest.mark.parametrize("case", ["gamma", "tweedie", "logistic"])
def test_a_paths_last_step_is_the_fit_at_that_strength(case):
    options = CASES[case] | {"device": "numpy"}
    model = splitfit.fit(cut(seizures()), **options, cv=2, steps=3)
    last = model.path.steps[-1]
    alone = splitfit.fit(cut(seizures()), **options, l1=last.strength)
    assert {step.status for step in model.path.steps} == {"optimal"}
    assert last.objective == pytest.approx(alone.fit.objective, rel=1e-7)
    assert last.held_out.deviance > 0


def test_a_row_with_no_trials_is_left_out_and_counted():
    rows = seizures().astype({"days": float})
    rows.loc[:3, ["y", "days"]] = 0
    rows.loc[4:6, "days"] = np.nan
    with warnings.catch_warnings(action="ignore"):
        model = splitfit.fit(cut(rows), **CASES["logistic"])
    assert (model.fit.rows, model.fit.rows_left_out) == (len(rows) - 7, 7)
    rest = splitfit.fit(cut(rows[7:]), **CASES["logistic"])
    assert model.inference.log_likelihood == pytest.approx(rest.inference.log_likelihood)


@pytest.mark.parametrize(
    ("case", "column", "value", "error"),
    [
        ("gamma", "cost", 0, "a zero.*above 0, but --loss tweedie takes zeros"),
        ("gamma", "cost", -2, "a negative value.*above 0"),
        ("tweedie", "amount", -2, "a negative value.*0 or more"),
        ("negative_binomial", "y", -2, "a negative value"),
        ("negative_binomial", "y", 2.5, "a fraction.*needs counts"),
        ("logistic", "y", -2, "a negative value.*count successes"),
        ("logistic", "y", 0.5, "a fraction.*count successes"),
        ("probit", "y", 999, 'more successes than trials.*"days" must count'),
        ("logistic", "days", 200.5, 'column "days" has a fraction'),
        ("logistic", "days", -2, 'column "days" has a negative value'),
    ],
)
def test_a_bad_value_is_refused_with_its_row(case, column, value, error):
    rows = seizures().astype({column: float})
    rows.loc[5, column] = value
    with pytest.raises(InputError, match=error) as raised:
        splitfit.fit(cut(rows), **CASES[case])
    assert f'("{value}") in row' in str(raised.value)


def test_an_agent_refuses_too_many_successes_without_their_number(tmp_path):
    rows = seizures()
    rows.loc[5, "y"] = 999
    with on_agents(cut(rows), tmp_path) as agents, pytest.raises(SplitfitError) as raised:
        agents.fit(**CASES["logistic"])
    assert "has more successes than trials; " in str(raised.value)
    assert "999" not in str(raised.value)


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (lambda rows: {"y": 0}, "every trial.*is a failure"),
        (lambda rows: {"y": rows.days}, "every trial.*is a success"),
        (lambda rows: {"y": rows.trt}, '"y" is text, but under --trials'),
        (lambda rows: {"y": 0, "days": 0}, "no trials"),
    ],
)
def test_trials_that_cannot_be_fitted_are_refused(change, error):
    with pytest.raises(InputError, match=error):
        splitfit.fit(cut(seizures().assign(**change(seizures()))), **CASES["logistic"])


@pytest.mark.parametrize("policy", [{}, {"allow_locally_rare": False}])
@pytest.mark.parametrize(
    "change",
    [
        lambda rows: {"y": rows.days - (rows.index == 5)},
        lambda rows: {"days": 200 + (rows.index == 5)},
    ],
    ids=["one failure", "one odd number of trials"],
)
def test_one_row_may_not_be_all_that_varies_in_the_trials_or_the_failures(change, policy):
    """Each is a sum of one row's columns, less a sum that another job gives."""
    rows = seizures().assign(**change(seizures()))
    with pytest.raises(SplitfitError, match="under 3 rows differ from the rest"):
        splitfit.fit(cut(rows), **CASES["logistic"], policy=policy)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"loss": "negative-binomial", "cv": 3}, "deviances at different θ"),
        ({"loss": "negative-binomial", "method": "async"}, "exact sums from every site"),
        ({"loss": "negative-binomial", "fleet": "f"}, "exact sums from every site"),
        ({"loss": "negative-binomial", "rho": 1.0}, "cannot go with --rho"),
        ({"loss": "gamma", "method": "dso", "l2": 1.0}, "takes the squared, logistic or hinge"),
        ({"loss": "gamma", "power": 1.2}, "--power needs --loss tweedie"),
        ({"loss": "tweedie", "power": 3}, "between 1 and 2"),
        ({"loss": "poisson", "trials": "days"}, "--trials needs --loss logistic or probit"),
        ({"loss": "logistic", "trials": "days", "positive": [1]}, "no --positive"),
        ({"loss": "logistic", "trials": "days", "method": "dso", "l2": 1.0}, "with --trials"),
        ({"loss": "logistic", "trials": "days", "split": "columns", "id": "n"}, "with --trials"),
        ({"loss": "logistic", "trials": "days", **PRIVATE}, "--trials"),
        ({"loss": "negative-binomial", **PRIVATE}, "exact sums"),
    ],
)
def test_an_option_that_a_family_cannot_obey_is_refused(options, error):
    with pytest.raises(InputError, match=error):
        splitfit.fit(cut(seizures()), "y", **options)
