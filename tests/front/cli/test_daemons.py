import json
import random
import re
import signal
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from fleet import Fleet, run, write_site
from splitfit.engines import inprocess
from splitfit_agent.files.reading import read_table
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.harness.processes import wait_until

SITES = ("north", "south")
QUICK = FitSpec(target="ill", loss="logistic", l1=0.01)
# So stiff that it uses all its rounds.
LONG = replace(QUICK, rho=1e4, max_rounds=150)


@pytest.fixture(scope="module")
def shared_fleet(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        fleet.start_coordinator()
        fleet.connect()
        yield fleet


@pytest.fixture
def fleet(shared_fleet):
    """Whatever the last test did to it, it has a coordinator and two connected agents."""
    for seed, site in enumerate(SITES):
        write_site(shared_fleet.root / f"{site}.csv", seed)
    for name in ("hub", *SITES):
        if name not in shared_fleet.daemons or shared_fleet.daemons[name].child.poll() is not None:
            shared_fleet.restart(name)
    shared_fleet.wait_for_sites(*SITES)
    return shared_fleet


def fit(fleet, spec):
    return fleet.finish(fleet.analyst.submit(spec, SITES).id)


def fit_here(fleet, spec):
    tables = {site: read_table(fleet.root / f"{site}.csv") for site in SITES}
    return inprocess.run(spec, tables, "cpu", lambda _: None)


def kill_in_mid_job(fleet, name, job, round):
    fleet.reach(job, round)
    fleet.daemons[name].kill()
    assert not fleet.analyst.status(job).ended


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.long
def test_kill_9_of_any_daemon_at_any_round_gives_the_very_same_model(fleet):
    undisturbed = fit(fleet, LONG)
    assert undisturbed.fit.rounds == 150
    schedule = random.Random(3)
    victims = schedule.sample(["hub", "hub", *SITES], 4)
    rounds = sorted(schedule.sample(range(2, 110, 12), 4))
    with fleet.unfinished(LONG, SITES) as job:
        for name, round in zip(victims, rounds, strict=True):
            kill_in_mid_job(fleet, name, job, round)
            fleet.restart(name)
    assert fleet.finish(job) == undisturbed


@pytest.mark.long
def test_an_ordinal_fit_with_clusters_outlasts_kills(fleet):
    for seed, site in enumerate(SITES):
        rng = np.random.default_rng(seed)
        x, ward = rng.normal(size=120), np.arange(120) % 20
        rows = np.c_[x, ward, np.digitize(4 * x + rng.logistic(size=120), [-2, 0, 2])]
        np.savetxt(fleet.root / f"{site}.csv", rows, "%g", ",", header="x,ward,y", comments="")
    spec = FitSpec(target="y", loss="ordinal", cluster="ward", sandwich=True, max_rounds=12)
    undisturbed = fit(fleet, spec)
    assert (undisturbed.fit.status, undisturbed.inference.clusters) == ("optimal", 40)
    with fleet.unfinished(spec, SITES) as job:
        for name, round in (("north", 3), ("hub", 5)):
            kill_in_mid_job(fleet, name, job, round)
            fleet.restart(name)
    assert fleet.finish(job) == undisturbed


@pytest.mark.long
def test_a_cox_fit_outlasts_kills_up_to_its_closing_round(fleet):
    for seed, site in enumerate(SITES):
        rng = np.random.default_rng(seed)
        x, dead = rng.normal(size=120), rng.random(120) < 0.7
        rows = np.c_[x, dead, np.ceil(9 * rng.exponential(size=120) / np.exp(x))]
        np.savetxt(fleet.root / f"{site}.csv", rows, "%g", ",", header="x,dead,y", comments="")
    spec = FitSpec(target="y", loss="cox", event="dead", max_rounds=12)
    undisturbed = fit(fleet, spec)
    assert (undisturbed.fit.status, undisturbed.history[-1].step) == ("optimal", "tests")
    with fleet.unfinished(spec, SITES) as job:
        for name, round in (("north", 3), ("hub", undisturbed.fit.rounds - 1)):
            kill_in_mid_job(fleet, name, job, round)
            fleet.restart(name)
    assert fleet.finish(job) == undisturbed


@pytest.mark.long
def test_an_agent_back_with_a_changed_file_or_no_records_is_noticed(fleet):
    with fleet.unfinished(LONG, SITES) as changed:
        kill_in_mid_job(fleet, "north", changed, 5)
    write_site(fleet.root / "north.csv", seed=9)
    fleet.restart("north")
    with pytest.raises(SplitfitError, match='site "north": its file has changed'):
        fleet.finish(changed)

    with fleet.unfinished(LONG, SITES) as amnesic:
        kill_in_mid_job(fleet, "south", amnesic, 5)
    for path in (fleet.root / "south").glob("journal.sqlite*"):
        path.unlink()
    fleet.restart("south")
    assert any('"south" lost its state' in line for line in fleet.finish(amnesic).fit.warnings)
    # Under their old names, both get new work.
    assert fit(fleet, QUICK).coefficients == pytest.approx(fit_here(fleet, QUICK).coefficients)


def test_a_running_job_keeps_its_rows_and_the_next_reads_the_new_file(fleet):
    spec = replace(LONG, max_rounds=60)
    before = fit_here(fleet, spec)
    with fleet.unfinished(spec, SITES) as job:
        fleet.reach(job, 3)
        write_site(fleet.root / "north.csv", seed=7, rows=75)
    assert fleet.finish(job).coefficients == pytest.approx(before.coefficients)
    after = fit(fleet, QUICK)
    assert after.fit.rows == 75 + 60
    assert after.coefficients == pytest.approx(fit_here(fleet, QUICK).coefficients)


def test_a_file_that_cannot_be_read_fails_the_job_and_not_the_agent(fleet):
    (fleet.root / "north.csv").rename(fleet.root / "away")
    (fleet.root / "north.csv").write_text("a,b\n1,2,3\n4,5\n")
    with pytest.raises(InputError, match='site "north": cannot read its file'):
        fit(fleet, QUICK)
    (fleet.root / "away").rename(fleet.root / "north.csv")
    assert fit(fleet, QUICK).fit.status == "optimal"


def test_logs_hold_no_cell_token_or_forged_line(fleet):
    with (fleet.root / "north.csv").open("a") as file:
        file.write("1,2,3,Jane Roe\n")
    with pytest.raises(InputError, match='site "north": column "ill"'):
        fit(fleet, replace(QUICK, loss="squared"))
    with pytest.raises(InputError, match="there is no column"):
        fit(fleet, replace(QUICK, target="x\nforged line"))

    fleet.daemons["north"].wait_for("forged line")
    agent, hub = fleet.daemons["north"].log, fleet.daemons["hub"].log
    assert 'column "ill"' in agent
    assert all(re.match(r"\d{4}-\d\d-\d\dT", line) for line in agent.splitlines())
    events = [json.loads(line) for line in hub.splitlines()]
    assert {tuple(event) for event in events} == {("time", "level", "logger", "message")}
    assert any("forged line" in event["message"] for event in events)
    for secret in ("Jane Roe", "PRIVATE KEY", fleet.tokens["north"][-40:]):
        assert secret not in agent + hub


def test_a_second_daemon_on_the_same_folder_or_port_refuses_and_changes_nothing(fleet):
    before = contents(fleet.root / "north")
    for arguments, why in [
        (["coordinator", "--state", "hub", "--listen", "127.0.0.1:0"], "another splitfit process"),
        (["coordinator", "--state", "other", "--listen", fleet.address], "the port is in use"),
        (["agent", "south.csv", "--state", "north"], "another splitfit process"),
    ]:
        second = run(*arguments, cwd=fleet.root)
        assert (second.returncode, why in second.stderr) == (1, True), second.stderr
    assert not (fleet.root / "other").exists()
    assert contents(fleet.root / "north")["identity.json"] == before["identity.json"]
    # The operator dials the address that the folder holds.
    fleet.connect()
    assert fit(fleet, QUICK).fit.status == "optimal"


def test_a_bad_file_spends_no_token_and_a_json_log_ends_in_json(fleet):
    token = fleet.invite("careless")
    arguments = ["agent", "typo/site.csv", "--state", "careless", "--join", token]
    ended = run(*arguments, "--log-format", "json", cwd=fleet.root)
    assert ended.returncode == 2
    assert 'cannot read "typo/site.csv"' in json.loads(ended.stderr)["message"]
    assert fleet.member_state("careless") == "invited"


def test_check_works_beside_a_running_agent_and_spends_no_token(fleet, splitfit):
    drops = fleet.daemons["hub"].log.count("left")
    file = fleet.root / "north.csv"
    for token in ([], ["--join", fleet.tokens["north"]]):
        beside = splitfit("agent", file, "--state", fleet.root / "north", "--check", *token)
        assert beside.status == 0
        assert "60 rows" in beside.out
        assert 'accepts this agent as "north"' in beside.out
    assert fleet.daemons["hub"].log.count("left") == drops

    new = splitfit("agent", file, "--state", "new", "--join", fleet.invite("new"), "--check")
    assert (new.status, fleet.member_state("new"), Path("new").exists()) == (0, "invited", False)


def test_check_says_all_that_is_wrong(fleet, splitfit):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        elsewhere = f"127.0.0.1:{deaf.getsockname()[1]}"
        before = contents(fleet.root / "north")["identity.json"]
        state = ["--state", fleet.root / "north", "--coordinator", elsewhere]
        checked = splitfit("agent", "typo.csv", *state, "--check")
    assert checked.status == 2
    assert 'failed: cannot read "typo.csv"' in checked.out
    assert f"failed: cannot reach the coordinator at {elsewhere}" in checked.out
    assert contents(fleet.root / "north")["identity.json"] == before


@pytest.mark.long
def test_signals_stop_daemons_cleanly_even_in_mid_computation_and_the_job_goes_on(fleet):
    endless = """
import sys, splitfit.cli, splitfit_agent.site
def answer(*_):
    print("computing", flush=True)
    while True:
        pass
splitfit_agent.site.Site.answer = answer
sys.exit(splitfit.cli.main())
"""
    fleet.daemons["north"].kill()
    fleet.daemons["north"] = fleet.start(
        "agent", "north.csv", "--state", "north", program=(sys.executable, "-c", endless)
    )
    job = fleet.analyst.submit(QUICK, SITES).id
    fleet.daemons["north"].wait_for("computing")
    stops = {"north": signal.SIGINT, "south": signal.SIGTERM, "hub": signal.SIGTERM}
    for name, number in stops.items():
        daemon = fleet.daemons[name]
        daemon.child.send_signal(number)
        assert daemon.child.wait(60) == 0
        assert f"stopping on {number.name}" in daemon.log
        assert "traceback" not in daemon.log.lower()
        # SQLite removes its log only when the last connection to it is closed in good order.
        assert not list((fleet.root / name).glob("*-wal"))
    for name in ("hub", *SITES):
        fleet.restart(name)
    assert fleet.finish(job).coefficients == pytest.approx(fit_here(fleet, QUICK).coefficients)


def test_flags_win_over_the_environment_and_that_over_the_file(tmp_path):
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc" / "hub.toml").write_text(
        'state = "kept"\nlisten = "no-port"\nadvertise = "127.0.0.1:1"\nlog-format = "json"\n'
    )
    environment = {"SPLITFIT_LISTEN": "127.0.0.1:0", "SPLITFIT_ADVERTISE": "127.0.0.1:2"}
    with Fleet(tmp_path) as fleet:
        arguments = ["coordinator", "--config", "etc/hub.toml", "--advertise", "localhost"]
        hub = fleet.start(*arguments, environment=environment)
        port = hub.listening_address().removeprefix("127.0.0.1:")
        wait_until(lambda: hub.log.endswith("\n"), "a whole line")
        assert json.loads(hub.log)["message"].endswith(f"tokens carry localhost:{port}")
    assert (tmp_path / "etc" / "kept" / "members.sqlite").exists()


@pytest.mark.long
def test_a_data_loader_with_spawned_workers_runs_beside_a_live_connection(fleet):
    program = """
import asyncio, pathlib, sys, torch
from splitfit_agent.membership.identity import Identity
from splitfit_proto.messages.enrolment_pb2 import Caller
from splitfit_proto.services.enrolment_pb2_grpc import EnrolmentStub

def load():
    loader = torch.utils.data.DataLoader(range(10), num_workers=1, multiprocessing_context="spawn")
    return int(sum(loader))

async def main():
    async with Identity.load(pathlib.Path("north")).channel() as channel:
        await EnrolmentStub(channel).Check(Caller())
        total = await asyncio.to_thread(load)
        await EnrolmentStub(channel).Check(Caller())
        print("total", total)

asyncio.run(main())
"""
    loading = fleet.start(program=(sys.executable, "-c", program))
    assert loading.child.wait(120) == 0, loading.log
    assert "total 45" in loading.log
