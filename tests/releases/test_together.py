"""Coordinators, agents and analysts of the two releases, in one job, over TLS and masked."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from types import SimpleNamespace

import pandas as pd
import pytest
import statsmodels.api as sm

from ports import reserved_address
from releases.comparing import changes
from releases.processes import ProgramError
from releases.programs import jobs, sites
from releases.programs.shell import command

# test_upgrade.py is the quick test in which the two releases meet.
pytestmark = pytest.mark.long

RELEASES = ("released", "today")
FILES = (*jobs.ROWS, *jobs.PARTIES, *jobs.SPARSE)

# The releases of the coordinator, the analyst, the first site and the second.
MIXES = {
    "only the coordinator is today's": ("today", "released", "released", "released"),
    "only the coordinator is released": ("released", "today", "today", "today"),
    "one agent is released": ("today", "today", "released", "today"),
    "one agent is today's": ("released", "released", "today", "released"),
}


@pytest.fixture(scope="module")
def pythons(released, today):
    return {"released": released, "today": today}


def agent_name(file, release):
    return f"{jobs.site_of(file)}-{release}"


@pytest.fixture(scope="module")
def federations(pythons, data, tmp_path_factory):
    """A coordinator of each release, and at each an analyst and every site of both releases."""
    folders = {release: tmp_path_factory.mktemp(release) for release in RELEASES}

    def invite(hub, *arguments):
        state = folders[hub] / "hub"
        return pythons[hub].call(command, "invite", *arguments, "--state", state).strip()

    def start_agents(release):
        for (hub, file, of), token in tokens.items():
            if of == release:
                state = folders[hub] / agent_name(file, release)
                # The released policy has no such key, and the holder's must do as it is.
                asked = (file, release) == ("clinic.csv", "today")
                policy = {"allow_revealing_columns": True} if asked else None
                pythons[release].call(jobs.serve, data, state, file, token, policy)

    with ExitStack() as stack:
        for hub, folder in folders.items():
            listen = "--listen", stack.enter_context(reserved_address())
            arguments = "coordinator", *listen, "--state", folder / "hub"
            stack.enter_context(pythons[hub].release.daemon(*arguments))
        for python in pythons.values():
            stack.callback(python.call, jobs.stop_agents)
        tokens = {
            (hub, file, release): invite(hub, agent_name(file, release))
            for hub in RELEASES
            for file in FILES
            for release in RELEASES
        }
        with ThreadPoolExecutor() as threads:
            list(threads.map(start_agents, RELEASES))
        for hub, folder in folders.items():
            for release, python in pythons.items():
                token = invite(hub, f"analyst-{release}", "--analyst")
                python.call(command, "login", token, "--state", folder / f"analyst-{release}")
            pythons[hub].wait_for_agents(folder / f"analyst-{hub}", len(FILES) * len(RELEASES))
        yield folders


@pytest.fixture(params=MIXES)
def mix(request, federations, pythons):
    hub, analyst, *releases = MIXES[request.param]
    return SimpleNamespace(
        folder=federations[hub],
        analyst=pythons[analyst],
        state=federations[hub] / f"analyst-{analyst}",
        releases=releases,
        agents=lambda files: list(map(agent_name, files, releases)),
    )


@pytest.fixture(scope="module")
def local(pythons, data):
    @cache
    def run(name, release):
        return pythons[release].call(jobs.run_command, name, data, data / f"{name} {release}.json")

    return run


def substance(result):
    """Without the course of the job, and without how a level is spelled."""
    found = {"fit": {key: result["fit"].get(key) for key in ("status", "rows", "rows_left_out")}}
    if "precision" in result:
        return found | {"precision": result["precision"]}
    if result.get("kind") == "summary":
        return found | {"columns": result["columns"]}
    found |= {"predictions": result["predictions"], "objective": result["fit"]["objective"]}
    found["size"] = len(result["coefficients"])
    if errors := result.get("standard_errors"):
        found["error of age"] = errors["coefficients"].get("age")
    if path := result.get("path"):
        found["path"] = [(step["strength"], step["held_out"]["deviance"]) for step in path["steps"]]
    return json.loads(json.dumps(found))


# These stop at a wider gap than the 1e-8 of the rest.
TOLERANCES = {"dso": 0.03, "column split": 1e-3}


@pytest.mark.parametrize("name", jobs.COMMANDS)
def test_a_job_gives_the_result_of_a_local_one(mix, local, data, tmp_path, name):
    agents = mix.agents(jobs.COMMANDS[name][0])
    result = mix.analyst.call(
        jobs.run_command, name, data, tmp_path / "out.json", mix.state, agents
    )
    assert result["fit"]["site_names"] == agents

    # Where today's code has corrected a result, a job with released members may give either.
    within = dict.fromkeys(["rel", "abs"], TOLERANCES.get(name, 2e-4))
    differences = {
        release: changes(substance(local(name, release)), substance(result), **within)[:5]
        for release in RELEASES
    }
    assert [] in differences.values(), differences


def test_cross_validation_has_no_auc_if_one_site_withholds_its_histograms(mix, tmp_path, data):
    agents, out = mix.agents(jobs.ROWS), tmp_path / "out.json"
    model = mix.analyst.call(jobs.run_command, "cv", data, out, mix.state, agents)
    aucs = {step["held_out"]["auc"] for step in model["path"]["steps"]}
    assert (aucs == {None}) == ("today" in mix.releases)
    if mix.folder.name.startswith("today") and "today" in mix.releases:
        assert any("allow_score_histograms" in each for each in model["fit"]["warnings"])


@pytest.mark.parametrize("name", jobs.INSTALLED)
def test_a_job_on_what_sites_installed_gives_the_result_of_a_local_one(mix, released, name):
    result = mix.analyst.call(jobs.run_installed, name, mix.state, mix.agents(jobs.ROWS))
    assert changes(released.call(jobs.run_installed, name), result, abs=1e-5) == []


def test_a_released_agent_is_refused_by_name_for_narrow_replies(federations, today):
    state, agents = federations["today"] / "analyst-today", ["north-released", "south-today"]
    with pytest.raises(ProgramError, match=r'"north-released".*does not know; upgrade it'):
        today.call(jobs.train_from_python, state, agents, {"reply_bytes": 2})


COX = {"loss": "cox", "event": "ill"}
NEWER = {
    "--formula": {"formula": "cost ~ age * dose", "features": None},
    "--where": {"where": "age > 30"},
    "--reference": {"reference": {"ward": "east"}},
    "--site-effects": {"site_effects": True},
    "--cluster": {"cluster": "grade"},
    "--trials": {"target": "visits", "loss": "logistic", "trials": "trials"},
    "--power": {"loss": "tweedie", "power": 1.2},
    "--classes": {"target": "stage", "loss": "ordinal", "classes": ["3", "2", "01"]},
    "--event": COX,
    "--entry": COX | {"entry": "dose"},
    "--strata": COX | {"strata": ["grade"]},
    "--baseline": COX | {"baseline": "shared", "time_step": 10},
    "--time-step": COX | {"baseline": "shared", "time_step": 0.5},
    "--random-intercept": {"random_intercept": "site"},
    "--no-reml": {"random_intercept": "grade", "reml": False},
    **{loss: {"loss": loss} for loss in ("gamma", "tweedie", "negative-binomial", "ordinal")},
}


@pytest.mark.parametrize("newer", NEWER)
def test_a_released_agent_is_refused_by_name_for_a_study(federations, today, newer):
    options = {"target": "cost", "features": ["age", "ward"]} | NEWER[newer]
    state, agents = federations["today"] / "analyst-today", ["north-released", "south-released"]
    with pytest.raises(ProgramError, match=r'site "\w+-released": .*not know; upgrade it') as error:
        today.call(jobs.fit_from_python, state, agents, options)
    assert newer in str(error.value).rpartition("Error: ")[2]


@pytest.mark.parametrize(
    "line",
    [
        "describe --features age --where age>30",
        "describe --features age --by smoker",
        "covariance --features age,cost --l1 0 --where age>30",
        "survival --target age --time-step 10 --event smoker",
    ],
)
def test_a_released_agent_is_refused_by_name_for_a_studys_tables(federations, today, line):
    state = federations["today"] / "analyst-today"
    with pytest.raises(ProgramError, match=rf'"north-released".*has no {line.split()[-2]}'):
        today.call(
            command, *line.split(), "--state", state, "--sites", "north-released,south-today"
        )


def test_a_released_agent_is_refused_by_name_for_a_studys_scores(
    federations, today, data, tmp_path
):
    model, state = tmp_path / "model.json", federations["today"] / "analyst-today"
    options = "--target", "cost", "--features", "age", "--out", model
    today.call(command, "fit", data / jobs.ROWS[0], *options)
    with pytest.raises(ProgramError, match=r'"north-released".*has no splitfit evaluate'):
        today.call(
            command, "evaluate", model, "--state", state, "--sites", "north-released,south-today"
        )


def test_a_released_coordinator_refuses_a_filter(federations, today):
    state, agents = federations["released"] / "analyst-today", ["north-today", "south-today"]
    options = {"target": "cost", "features": ["age"], "where": "age > 30"}
    with pytest.raises(ProgramError, match="this coordinator does not know; upgrade it"):
        today.call(jobs.fit_from_python, state, agents, options)


def test_a_fit_from_python_has_the_local_coefficients_and_only_masked_replies(mix, local, pythons):
    options = {"target": "ill", "loss": "logistic", "features": ["age", "dose", "ward"]}
    agents = mix.agents(jobs.ROWS)
    model = mix.analyst.call(jobs.fit_from_python, mix.state, agents, options)
    assert model["coefficients"] == pytest.approx(local("plain", "released")["coefficients"], 1e-5)
    assert (model["fit"]["rows"], model["fit"]["rows_left_out"]) == (2 * sites.ROWS - 6, 6)

    for agent, release in zip(agents, mix.releases, strict=True):
        record = pythons[release].call(command, "audit", "--state", mix.folder / agent)
        replies = [line for line in record.splitlines() if " reply" in line]
        assert replies
        assert [line for line in replies if "sent masked reply" not in line] == []


@pytest.mark.parametrize(
    "mix", [name for name in MIXES if MIXES[name][3] == "today"], indirect=True
)
def test_todays_agent_withholds_its_own_rare_cells(mix, data):
    options = {"target": "cost", "features": ["age", "flag", "wing"]}
    model = mix.analyst.call(jobs.fit_from_python, mix.state, mix.agents(jobs.ROWS), options)
    rows = pd.concat(pd.read_csv(data / file) for file in jobs.ROWS)
    x = sm.add_constant(rows[["age"]].assign(right=1.0 * (rows["wing"] == "right")))
    found = [model["intercept"], *filter(None, model["coefficients"].values())]
    assert found == pytest.approx(sm.OLS(rows["cost"], x).fit().params.tolist(), rel=1e-6)
    assert any('"flag"' in warning for warning in model["fit"]["warnings"])


@pytest.mark.parametrize(
    "mix", [name for name in MIXES if MIXES[name][3] == "today"], indirect=True
)
def test_todays_agent_keeps_its_rare_cells_out_of_a_summary_and_a_covariance(mix, tmp_path):
    def run(*arguments):
        where = "--state", mix.state, "--sites", ",".join(mix.agents(jobs.ROWS))
        mix.analyst.call(command, *arguments, *where, "--out", tmp_path / "out.json")
        return json.loads((tmp_path / "out.json").read_bytes())

    summary = run("describe", "--features", "age,flag,wing")
    columns = {each["name"]: each for each in summary["columns"]}
    assert all(f'"{name}"' in str(summary["fit"]["warnings"]) for name in ("flag", "wing"))
    covariance = "covariance", "--features", "age,flag,cost", "--l1", "0"
    if mix.folder.name.startswith("today"):
        assert list(columns) == ["age", "wing"]
        assert columns["wing"]["levels"] == {"left": sites.ROWS, "right": sites.ROWS}
        assert run(*covariance)["columns"] == ["age", "cost"]
    else:
        assert list(columns) == ["age"]
        with pytest.raises(ProgramError, match=r'"min_level_rows": too few .* "flag"; leave it'):
            run(*covariance)


def test_a_private_fit_ends_and_reports_what_it_spent(mix):
    options = {"target": "ill", "loss": "logistic", "features": ["age", "dose"], "l2": 0.1}
    options |= {"epsilon": 4, "max_rounds": 8, "bounds": sites.BOUNDS}
    model = mix.analyst.call(jobs.fit_from_python, mix.state, mix.agents(jobs.ROWS), options)
    assert model["privacy"]["epsilon"] == pytest.approx(4)
    assert model["fit"]["status"] == "private"
    assert list(model["coefficients"]) == ["age", "dose"]


def test_a_private_fit_that_trusts_more_sites_than_they_do_still_runs(mix):
    options = {"target": "ill", "loss": "logistic", "features": ["age", "dose"], "l2": 0.1}
    options |= {"epsilon": 1, "honest": 1, "max_rounds": 5, "bounds": sites.BOUNDS}
    model = mix.analyst.call(jobs.fit_from_python, mix.state, mix.agents(jobs.ROWS), options)
    assert model["privacy"]["epsilon"] == pytest.approx(1)


def test_an_analyst_detaches_from_a_job_lists_it_and_fetches_it(mix, local, tmp_path):
    def run(*arguments):
        return mix.analyst.call(command, *arguments, "--state", mix.state)

    line = jobs.COMMANDS["plain"][1].split()
    job = run(*line, "--sites", ",".join(mix.agents(jobs.ROWS)), "--detach").strip()
    run("result", job, "--wait", "--out", tmp_path / "model.json")
    model = json.loads((tmp_path / "model.json").read_bytes())
    assert model["coefficients"] == pytest.approx(local("plain", "released")["coefficients"], 1e-5)
    (listed,) = (line for line in run("jobs").splitlines() if job in line)
    assert "done" in listed.split()
    assert run("sites").count("connected") == len(FILES) * len(RELEASES)


def test_a_refusal_reaches_the_analyst_as_bad_input(mix):
    options = {"target": "absent", "features": ["age"]}
    with pytest.raises(ProgramError, match=r'InputError: site .* no column "absent"'):
        mix.analyst.call(jobs.fit_from_python, mix.state, mix.agents(jobs.ROWS), options)


SHARES = {"loss": "logistic", "weights": "trials", "features": ["age", "dose"]}


@pytest.mark.parametrize("target", ["share", "rare_share"])
def test_shares_are_refused_if_a_daemon_is_too_old_for_them(mix, target):
    options = SHARES | {"target": target}
    with pytest.raises(ProgramError, match=r"InputError: .*shares of successes.* too old"):
        mix.analyst.call(jobs.fit_from_python, mix.state, mix.agents(jobs.ROWS), options)


def test_a_fit_warns_if_an_old_agent_may_have_withheld_shares(federations, today):
    options = SHARES | {"target": "rare_share", "features": ["age", "ward"]}
    state, agents = federations["today"] / "analyst-today", ["north-released", "south-today"]
    model = today.call(jobs.fit_from_python, state, agents, options)
    assert any("too old to fit shares" in warning for warning in model["fit"]["warnings"])


@pytest.mark.parametrize("target", ["share", "rare_share"])
@pytest.mark.parametrize("analyst", RELEASES)
def test_todays_daemons_fit_shares_for_any_analyst(federations, pythons, data, analyst, target):
    state, agents = federations["today"] / f"analyst-{analyst}", ["north-today", "south-today"]
    model = pythons[analyst].call(jobs.fit_from_python, state, agents, SHARES | {"target": target})
    rows = pd.concat(pd.read_csv(data / file) for file in jobs.ROWS).dropna(subset="dose")
    x = sm.add_constant(rows[["age", "dose"]])
    expected = sm.GLM(rows[target], x, sm.families.Binomial(), var_weights=rows["trials"]).fit()
    found = [model["intercept"], *model["coefficients"].values()]
    assert found == pytest.approx(expected.params.tolist(), rel=1e-6)


def test_with_no_intercept_a_released_agent_codes_every_level(mix, local):
    options = {"target": "ill", "loss": "logistic", "features": ["age", "dose", "ward"]}
    options["intercept"] = False
    model = mix.analyst.call(jobs.fit_from_python, mix.state, mix.agents(jobs.ROWS), options)
    if mix.folder.name.startswith("today"):
        # The levels span the intercept, so it is the same model.
        objective = local("plain", "released")["fit"]["objective"]
        assert model["fit"]["objective"] == pytest.approx(objective, 1e-7)
    assert model["fit"]["status"] == "optimal"
