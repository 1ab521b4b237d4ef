"""fit, jobs, result, cancel and sites, against a real coordinator."""

import asyncio
import re
import signal
import sys
from asyncio.subprocess import PIPE
from pathlib import Path

import pytest

from federation import HELD, HELD_ROUND, QUICK, federated
from served import on_a_loop, until
from splitfit.cli.flags.values import seconds
from splitfit.cli.running import remote_fit
from splitfit.remote import connection as remote
from splitfit.remote.connection import Connection
from splitfit_coordinator.protocol.job_protocol import JobProtocol

FIT = ("fit", "--target", "y", "--loss", "logistic")
# polars is there because it changes how Ctrl-C arrives.
WITHOUT_TORCH = (
    "import runpy, sys, polars; sys.modules['torch'] = None; "
    "runpy.run_module('splitfit', run_name='__main__')"
)


@pytest.fixture
def started(splitfit, monkeypatch):
    """Runs beside the test's event loop, and says at once whom it waits for."""
    monkeypatch.setattr(remote_fit, "_SECONDS_BEFORE_ABSENT", 0)
    monkeypatch.setattr(remote, "_REDIAL_SECONDS", 0.05)
    return lambda *arguments: asyncio.create_task(asyncio.to_thread(splitfit, *arguments))


@pytest.fixture
def told(monkeypatch):
    """The lines in which a command has said what its job waits for, as it says them."""
    lines, tell = [], remote_fit.tell

    def noting(line):
        tell(line)
        lines.append(line)

    monkeypatch.setattr(remote_fit, "tell", noting)
    return lines


def without_torch(*arguments):
    return asyncio.create_subprocess_exec(
        sys.executable, "-c", WITHOUT_TORCH, *map(str, arguments), stdout=PIPE, stderr=PIPE
    )


async def held_job(federation):
    while not (statuses := await federation.jobs.statuses()):  # noqa: ASYNC110
        await asyncio.sleep(0.005)
    return (await federation.reaches(statuses[0].id, round=HELD_ROUND)).id


@pytest.mark.parametrize(
    ("options", "status"),
    [((), 0), (("--max-rounds", 4), 3), (("--features", "u", "--positive", "7"), 2)],
)
@on_a_loop
async def test_a_remote_fit_shows_and_exits_as_a_local_one(started, options, status):
    async with federated() as federation, federation.attending("a"):
        ann = await federation.analyst("ann")
        here = await started(*FIT, *options, federation.file("a"), "--out", "here.json")
        there = await started(*FIT, *options, "--state", ann, "--out", "there.json")
        job = re.match(r"job (\w+) on 1 site\n", there.err)[1]
        later = await started("result", job, "--state", ann)
    assert (here.status, here.out) == (status, there.out)
    assert (there.status, later.status, later.out) == (status, status, here.out)
    assert re.sub(r"(job|round \d+ is) .*\n", "", there.err) == here.err
    if status != 2:
        assert Path("there.json").read_bytes() == Path("here.json").read_bytes()  # noqa: ASYNC240


@on_a_loop
async def test_ctrl_c_leaves_the_job_running_and_no_step_needs_torch():
    async with federated() as federation, federation.attending("a", "b"):
        ann = await federation.analyst("ann")
        fit = await without_torch(*FIT, "--l2", HELD.l2, "--state", ann)
        job = (await fit.stderr.readline()).split()[1].decode()
        await federation.reaches(job, round=HELD_ROUND)
        fit.send_signal(signal.SIGINT)
        _, err = await fit.communicate()
        assert (fit.returncode, b"Traceback" in err) == (1, False), err.decode()
        advice = re.search(r"The job goes on: `splitfit (.*?)`", err.decode())[1]

        result = await without_torch(*advice.split())
        assert job in (await result.stderr.readline()).decode()
        federation.release.set()
        out, err = await result.communicate()
        assert (result.returncode, b"optimal" in out, b"Traceback" in err) == (0, True, False)


@on_a_loop
async def test_a_fit_rides_out_a_restart_of_the_coordinator_and_shows_each_round_once(
    started, told, monkeypatch
):
    monkeypatch.setattr(remote_fit, "_SECONDS_BEFORE_SLOW", 0)
    async with federated() as federation, federation.attending("a"):
        fit = started(*FIT, "--l2", HELD.l2, "--state", await federation.analyst("ann"))
        await until(lambda: f'round {HELD_ROUND} is waiting for "a"' in told)
        await federation.stop()
        await until(lambda: any("waiting for the coordinator" in line for line in told))
        await federation.start()
        federation.release.set()
        result = await fit
        history = federation.local_model(HELD, "a").history
    assert result.status == 0
    assert "waiting for the coordinator" in result.err
    assert re.findall(r"^ +(\d+) ", result.err, re.M) == [str(entry.round) for entry in history]


@on_a_loop
async def test_with_every_agent_gone_a_job_names_them_and_fails_at_its_deadline(
    started, told, monkeypatch
):
    absent = f'round {HELD_ROUND} is waiting for "a", "b" (not connected)'
    waited = JobProtocol.waited

    def waited_once_told(protocol, seconds, away):
        """However slow the machine, no earlier round meets the deadline."""
        return waited(protocol, seconds, away) if absent in told else []

    monkeypatch.setattr(JobProtocol, "waited", waited_once_told)
    async with federated() as federation:
        ann = await federation.analyst("ann")
        async with federation.attending("a", "b"):
            fit = started(*FIT, "--l2", HELD.l2, "--state", ann, "--deadline", "0.2s")
            await held_job(federation)
        result = await fit
        listing = await started("jobs", "--state", ann)
    assert result.status == 1
    assert absent in result.err
    assert re.search(r'error: the deadline passed.* 0\.2 s for "a", "b"', result.err)
    assert re.search(rf"failed +{HELD_ROUND} .*the deadline passed", listing.out)


@on_a_loop
async def test_min_sites_goes_on_without_an_absent_site_and_says_so(started):
    async with federated() as federation, federation.attending("a", "unasked"):
        await federation.served.member("b")
        ann = await federation.analyst("ann")
        options = "--sites", "b,a", "--min-sites", 1, "--grace", "0.1s"
        result = await started(*FIT, "--state", ann, *options)
    assert result.status == 0
    assert 'note: The fit went on without "b"' in result.err
    assert '1 ("a")' in result.out


@on_a_loop
async def test_the_operator_sees_and_cancels_any_job_and_reads_the_folder_when_it_is_down(started):
    async with federated() as federation, federation.attending("a"):
        served, own = federation.served, ("--state", federation.state)
        for site in ("b", "c"):
            await served.member(site)
        served.authority.revoke("c")
        done = await federation.submit(QUICK, "a")
        await federation.model(done)
        bob = await federation.analyst("bob")
        stuck = (await started(*FIT, "--state", bob, "--detach")).out.strip()
        await federation.reaches(stuck, waiting_for=("b",))

        assert done not in (await started("jobs", "--state", bob)).out
        listing = (await started("jobs", *own)).out
        assert re.search(rf'{done} +done.*\n{stuck} +waiting +1 +2 +bob .*for "b"', listing)
        sites = (await started("sites", *own)).out
        key = served.identities["a"].fingerprint
        assert re.search(rf"\na +connected +{key}\nb +absent +\w+\nc +revoked", sites)
        assert "no result yet" in (await started("result", stuck, *own)).err
        assert (await started("cancel", done, "--state", bob)).status == 2
        assert "already ended" in (await started("cancel", done, *own)).err
        assert (await started("cancel", stuck, *own)).status == 0
        assert "was cancelled" in (await started("result", stuck, "--state", bob, "--wait")).err

        reads = [("jobs",), ("result", done)]
        before = [(await started(*read, *own)).out for read in reads]
        await federation.stop()
        assert [(await started(*read, *own)).out for read in reads] == before
        sites = await started("sites", *own)
        assert (sites.status, "does not answer" in sites.err) == (0, True)
        assert re.search(r"\na +absent", sites.out)


@on_a_loop
async def test_a_connection_works_inside_a_running_loop_and_renews_its_certificate(monkeypatch):
    def notebook(folder):
        async def cell():
            with Connection(folder) as connection:
                job = connection.submit(QUICK).id
                rounds = [entry for update in connection.watch(job) for entry in update.progress]
                return connection.result(job), rounds

        return asyncio.run(cell())

    async with federated() as federation, federation.attending("a"):
        ann = await federation.analyst("ann")
        stored = (ann / "identity.json").read_bytes()
        due = property(lambda identity: 0 if identity.role == "analyst" else 2**32)
        monkeypatch.setattr(remote.Identity, "renewal_time", due)
        model, rounds = await asyncio.to_thread(notebook, ann)
        assert (model, tuple(rounds)) == (federation.local_model(QUICK, "a"), model.history)
        assert (ann / "identity.json").read_bytes() != stored


@on_a_loop
async def test_a_connection_closes_quietly_on_watches_that_were_left_between_updates(caplog):
    def leave_watches(folder, job):
        with Connection(folder) as connection:
            # A loop closes its generators in no set order, so one watch could pass by luck.
            watches = [connection.watch(job) for _ in range(20)]
            assert [next(watch).status.id for watch in watches] == 20 * [job]

    async with federated() as federation:
        job = await federation.submit(QUICK, "absent")
        await asyncio.to_thread(leave_watches, await federation.analyst("ann"), job)
    assert "asynchronous generator" not in caplog.text


@on_a_loop
async def test_an_absent_coordinator_is_named(started, monkeypatch):
    monkeypatch.setattr(remote, "_PATIENCE_SECONDS", 0.1)
    async with federated() as federation:
        ann = await federation.analyst("ann")
        await federation.stop()
        result = await started(*FIT, "--state", ann)
    assert result.status == 1
    assert f"cannot reach the coordinator at {federation.served.address}" in result.err


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("a.csv --sites a", "--sites is for a fit on enrolled agents"),
        ("a.csv --state here", "--state is for"),
        ("a.csv --min-sites 1", "--min-sites is for"),
        ("a.csv --deadline 24h", "--deadline is for"),
        ("a.csv --detach", "--detach is for"),
        ("--state here --engine inprocess", "--engine is for a fit on files"),
        ("--state here --site-column c", "--site-column is for"),
        ("--state here --device cpu", "--device is for"),
        ("--state here --grace 5s", "needs --min-sites"),
        ("--state here --detach --out m.json", "--out cannot go with --detach"),
        ("--state here --deadline soon", "a time such as"),
        ("--state here --sites ,", "lists nothing"),
        ("--state here", "with no FILE"),
    ],
)
def test_options_that_make_no_sense_are_refused(splitfit, options, reason):
    result = splitfit(*FIT, *options.split())
    assert result.status == 2
    assert reason in result.err


def test_a_state_folder_in_the_environment_does_not_stop_a_local_fit(splitfit, monkeypatch):
    monkeypatch.setenv("SPLITFIT_STATE", "here")
    Path("a.csv").write_text("x,y\n1,1\n2,3\n3,4\n")
    assert splitfit("fit", "a.csv", "--target", "y").status == 0


def test_times_take_units():
    assert [seconds("", text) for text in ("90", "1.5m", "24H", "7d")] == [90, 90, 86400, 604800]
