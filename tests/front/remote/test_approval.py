"""Real agents hold jobs, and the coordinator's end of the wire is watched."""

import asyncio
import json
import logging
from contextlib import asynccontextmanager

import numpy as np
import pytest
from msgspec.structs import replace

import splitfit
from served import on_a_loop, until
from splitfit.cli import main
from splitfit_agent.daemon import client
from splitfit_agent.daemon.gate import Gate
from splitfit_agent.policy import Policy
from splitfit_agent.storage import policy_file
from splitfit_agent.storage.journal import open_journal
from splitfit_agent.storage.policy_file import PolicyInForce
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.jobs import queue
from splitfit_coordinator.protocol import hub
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.columns.coding import Coding, Feature
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Opening
from splitfit_core.job.spec import FitSpec
from splitfit_proto.messages.stream_pb2 import FromSite

ASKS = {"require_approval": True}
SPEC = FitSpec(target="y", features=("x",))
RANDOM = np.random.default_rng(0)
DATA = {site: {name: RANDOM.normal(size=60) for name in "xyz"} for site in "ab"}


class Federation:
    def __init__(self, root, coordinator):
        self.root, self.coordinator, self.agents, self.wire = root, coordinator, {}, []

    def start(self, site, policy=None):
        known = (self.root / site).exists()
        token = None if known else self.coordinator.authority.invite(site, "agent")
        self.agents[site] = asyncio.create_task(
            splitfit.serve(self.root / site, DATA[site], token=token, policy=policy, device="numpy")
        )

    async def stop(self, site):
        self.agents[site].cancel()
        await asyncio.wait([self.agents[site]])

    async def submit(self, job, spec=SPEC, **more):
        await self.coordinator.jobs.submit(JobState(job, spec, ("a", "b"), **more), key=job)

    async def ending(self, job):
        return [status async for status, _ in self.coordinator.jobs.watch(job)][-1]

    async def request(self, job):
        def found():
            return [each for each in splitfit.pending(self.root / "a") if each.job == job]

        await until(found)
        return found()[0]

    def sent(self, job):
        return [message for site, message in self.wire if (site, message.job) == ("a", job)]


@asynccontextmanager
async def federation(root, monkeypatch, policy=ASKS):
    monkeypatch.setattr(client, "_DECISION_SECONDS", 0.01)
    receive = hub.Hub._receive

    def overheard(self, site, message):
        running.wire.append((site, message))
        receive(self, site, message)

    monkeypatch.setattr(hub.Hub, "_receive", overheard)
    async with running_coordinator(root / "hub", "127.0.0.1:0") as coordinator:
        running = Federation(root, coordinator)
        running.start("a", policy)
        running.start("b")
        try:
            await until(lambda: len(coordinator.server.hub.sites) == 2)
            yield running
        finally:
            for site in running.agents:
                await running.stop(site)


@pytest.mark.long
@on_a_loop
async def test_nothing_of_the_rows_leaves_before_approval(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(queue, "MAX_RUNNING_JOBS", 1)
    monkeypatch.setitem(DATA["b"], "w", RANDOM.normal(size=60))
    state = tmp_path / "a"
    async with federation(tmp_path, monkeypatch) as running:
        # That "a" has no such column is a fact about its file.
        await running.submit("bad", FitSpec(target="w"), analyst="eve\x1b[2J\nRequest 9")
        await running.submit("good", analyst="ann")
        bad, good = await running.request("bad"), await running.request("good")
        await until(lambda: running.sent("good"))
        for job in ("bad", "good"):
            assert running.sent(job) == [FromSite(job=job, round=1, attempt=1, held={})]
        status = await running.coordinator.jobs.status("good")
        assert (status.stage, status.held_up) == ("waiting", 'awaiting approval at "a"')
        assert (good.columns, bad.columns) == (("y", "x"), None)
        assert main(["pending", "--state", str(state)]) == 0
        shown = capsys.readouterr().out
        assert "eve\\x1b[2J\\nRequest 9" in shown
        assert "only in masked sums" in shown
        assert "gradients" in shown

        await running.stop("a")
        assert main(["approve", str(good.number), "--always", "--state", str(state)]) == 0
        running.start("a", ASKS)
        assert (await running.ending("good")).stage == "done"
        await running.submit("alike", analyst="ann")
        assert (await running.ending("alike")).stage == "done"
        assert splitfit.pending(state) == [bad]

        splitfit.deny(state, bad.number)
        assert "its owner has denied the job" in (await running.ending("bad")).error
        assert {each.WhichOneof("body") for each in running.sent("bad")} == {"held", "refusal"}
    capsys.readouterr()
    assert main(["audit", "--state", str(state), "--json"]) == 0
    entries = map(json.loads, capsys.readouterr().out.splitlines())
    decisions = [each["detail"].split(",")[0] for each in entries if each["sent"] == "decision"]
    assert decisions == [f"request {good.number} approved always", "request 1 denied once"]


@pytest.mark.long
@on_a_loop
async def test_a_held_job_outlasts_the_deadline(tmp_path, monkeypatch):
    async with federation(tmp_path, monkeypatch) as running:
        await running.submit("held", deadline=2.0)
        await running.request("held")
        # This one began later, and its deadline passes while it waits for an absent site.
        await running.coordinator.jobs.submit(JobState("clock", SPEC, ("c",), deadline=3.0), "k")
        assert "deadline passed" in (await running.ending("clock")).error
        assert (await running.coordinator.jobs.status("held")).stage == "waiting"
        await running.coordinator.jobs.cancel("held")
        await until(lambda: not splitfit.pending(tmp_path / "a"))


@on_a_loop
async def test_a_coordinator_of_the_first_release_is_sent_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(hub, "REVISION", 0)
    async with federation(tmp_path, monkeypatch) as running:
        await running.submit("one")
        await running.submit("two")
        await running.request("one")
        splitfit.deny(tmp_path / "a", (await running.request("two")).number)
        assert (await running.ending("two")).stage == "failed"
        assert running.sent("one") == []


@pytest.mark.long
@on_a_loop
async def test_approved_jobs_of_several_kinds_give_what_they_would_have(tmp_path, monkeypatch):
    def analyse():
        with splitfit.connect(tmp_path / "hub") as remote:
            model = splitfit.fit(remote, formula="y ~ x + I(x**2)", where="z > -0.5")
            splitfit.evaluate(model, remote, where="z > -0.5")
            splitfit.describe(remote, features=["x"])
            return model

    async with federation(tmp_path, monkeypatch):
        analysis, seen = asyncio.create_task(asyncio.to_thread(analyse)), []
        while not (await asyncio.wait([analysis], timeout=0.02))[0]:
            for held in splitfit.pending(tmp_path / "a"):
                seen.append(splitfit.approve(tmp_path / "a", held.number))
    model = analysis.result()
    assert len(seen) == 3
    assert set(seen[0].columns) == set("xyz")
    assert {"where", "formula"} <= set(seen[0].options)
    x, y, z = (np.concatenate([DATA[site][name] for site in "ab"]) for name in "xyz")
    expected = np.polyfit(x[z > -0.5], y[z > -0.5], 2)[1::-1]
    np.testing.assert_allclose(list(model.coefficients.values()), expected, atol=1e-3)


@pytest.mark.long
@on_a_loop
async def test_a_running_job_is_held_once_the_key_is_set(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(policy_file, "_LOOK_SECONDS", 0.01)
    caplog.set_level(logging.INFO, policy_file.__name__)
    file, loop = tmp_path / "policy.toml", asyncio.get_running_loop()
    file.write_text("min_rows = 10")

    def tighten(state):
        if getattr(state, "round", 0) == 3:
            file.write_text("require_approval = true")
            taken = until(lambda: "was read again" in caplog.text)
            asyncio.run_coroutine_threadsafe(taken, loop).result()

    async with federation(tmp_path, monkeypatch, file) as running:
        sites = running.coordinator.server.hub
        job = asyncio.create_task(sites.run(JobState("j", SPEC, ("a", "b")), tighten))
        await until(lambda: sites.unapproved("j"))
        assert running.sent("j")[2:] == [FromSite(job="j", round=3, attempt=1, held={})]
        splitfit.approve(tmp_path / "a", 1)
        await job


OPENING = Opening("job", 1, ("a", "b"), SPEC, "ann")


@pytest.fixture
def gate(tmp_path):
    open_journal(tmp_path).close()
    gate = Gate("a", tmp_path, PolicyInForce(Policy.of(ASKS)))
    assert gate.holds(OPENING)
    yield gate
    gate.close()


@pytest.mark.parametrize("always", [False, True])
@pytest.mark.parametrize(
    "change", [{"analyst": "eve"}, {"sites": ("a", "c")}, {"spec": FitSpec(target="y")}]
)
def test_a_job_that_changes_under_its_id_is_held_again(gate, tmp_path, change, always):
    splitfit.approve(tmp_path, 1, always=always)
    assert not gate.holds(OPENING)
    assert gate.holds(replace(OPENING, **change))
    assert gate.holds(replace(OPENING, job="another")) != always


def test_a_decision_cannot_fall_on_what_was_not_shown(gate, tmp_path):
    assert gate.holds(replace(OPENING, analyst="eve"))
    with pytest.raises(InputError, match="no request 1"):
        splitfit.approve(tmp_path, 1)


def test_a_standing_approval_can_be_taken_back(gate, tmp_path):
    splitfit.approve(tmp_path, 1, always=True)
    gate.forget("job")
    assert [each.always for each in splitfit.pending(tmp_path, decided=True)] == [True]
    splitfit.deny(tmp_path, 1)
    assert gate.holds(OPENING)


def test_a_round_keeps_to_the_columns_that_were_approved(gate, tmp_path):
    splitfit.approve(tmp_path, 1)
    assert not gate.holds(OPENING, Coding((Feature("x"),)))
    with pytest.raises(InputError, match='not approved for "z"'):
        gate.holds(OPENING, Coding((Feature("z"),)))


@on_a_loop
async def test_what_cannot_hold_a_job_refuses_the_key(tmp_path):
    with pytest.raises(InputError, match="require_approval needs an agent"):
        splitfit.fit(DATA, target="y", policy=ASKS)
    async with running_coordinator(tmp_path / "hub", "127.0.0.1:0") as coordinator:
        token = coordinator.authority.invite("phones", "device")
        with pytest.raises(InputError, match="device cannot hold jobs"):
            await splitfit.serve(tmp_path / "d", DATA["a"], token=token, policy=ASKS)
