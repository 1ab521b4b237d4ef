"""What the manual says a restore can and cannot bring back."""

import asyncio
import shutil
import threading
from collections import defaultdict
from contextlib import closing

import pytest
from msgspec.structs import replace

from federation import HELD, QUICK, federated
from meters import fleet_of
from served import HUNG_SECONDS, on_a_loop, until
from splitfit_agent.masking import pairs
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.jobs import restoring
from splitfit_coordinator.jobs.store import Store
from splitfit_coordinator.membership.authority import Authority, NotAdmittedError
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.job.privacy import Bound, Privacy
from splitfit_core.job.spec import FitSpec
from splitfit_proto.transport.certificates import Holder, new_key
from splitfit_proto.transport.tokens import Token
from splitfit_state import checkpoints

BACKED_UP = 3
"""The round that is open when the backup is taken."""


def restore(copy, folder):
    folder.rename(folder.with_name("broken"))
    shutil.copytree(copy, folder)


@pytest.fixture
def replies_by_mask(monkeypatch):
    """Each mask that a site used, by its first word, with the replies that went out under it."""

    def noting(site, request, record):
        words = masked(site, request, record)
        used[site, (words[:1] - record.reply[:1]).tobytes()].add(record.reply.tobytes())
        return words

    used, masked = defaultdict(set), pairs.masked
    monkeypatch.setattr(pairs, "masked", noting)
    return used


@pytest.mark.long
@pytest.mark.parametrize("since", ["nothing", "later rounds", "its end"])
@on_a_loop
async def test_an_open_job_gives_the_right_model_or_fails_and_reuses_no_mask(
    since, tmp_path, monkeypatch, replies_by_mask
):
    def keep_and_stop(store, job, reached):
        keep(store, job, reached)
        if reached.round == BACKED_UP + 2:
            stopped.wait(HUNG_SECONDS)

    monkeypatch.setattr("federation.HELD_ROUND", BACKED_UP)
    monkeypatch.setattr(checkpoints, "_LARGEST_ROW", 0)
    keep, stopped = Store.keep, threading.Event()
    async with federated() as federation, federation.attending("a", "b") as records:
        job = await federation.submit(HELD, "a", "b")
        await federation.reaches(job, round=BACKED_UP)
        await asyncio.to_thread(restoring.back_up, federation.state, tmp_path / "copy")
        if since == "later rounds":
            monkeypatch.setattr(Store, "keep", keep_and_stop)
            federation.release.set()
            await federation.reaches(job, round=BACKED_UP + 2)
        elif since == "its end":
            federation.release.set()
            await federation.reaches(job, stage="done")
            await until(lambda: not any(records.values()))
        await federation.stop()
        stopped.set()
        monkeypatch.setattr(Store, "keep", keep)
        restore(tmp_path / "copy", federation.state)
        federation.release.set()
        await federation.start()

        right = federation.local_model(HELD, "a", "b")
        if since == "nothing":
            assert await federation.model(job) == right
        elif since == "its end":
            model = await federation.model(job)
            assert model.coefficients == right.coefficients
            assert "began again" in model.fit.warnings[-1]
        else:
            error = (await federation.reaches(job, stage="failed")).error
            assert f"round {BACKED_UP} is over" in error
            assert error.endswith("restored; submit it again.")
            assert await federation.model(await federation.submit(HELD, "a", "b")) == right
    assert len(replies_by_mask) > 2 * BACKED_UP
    assert {len(replies) for replies in replies_by_mask.values()} == {1}


@on_a_loop
async def test_a_private_job_fails_after_a_restore_and_not_after_a_later_restart(tmp_path):
    bounds = Bound("x", 0.0, 1.0), Bound("y", levels=("0", "1"))
    private = replace(QUICK, method="private", privacy=Privacy(1.0, 1e-6, bounds))
    hub, copy = tmp_path / "hub", tmp_path / "copy"
    async with running_coordinator(hub, "127.0.0.1:0") as coordinator:
        await coordinator.jobs.submit(JobState("before", private, ("a",)), "before")
        await asyncio.to_thread(restoring.back_up, hub, copy)
    async with running_coordinator(copy, "127.0.0.1:0") as coordinator:
        assert "more than the job's ε" in (await coordinator.jobs.status("before")).error
        await coordinator.jobs.submit(JobState("after", private, ("a",)), "after")
    for folder, job in ((copy, "after"), (hub, "before")):
        async with running_coordinator(folder, "127.0.0.1:0") as coordinator:
            assert not (await coordinator.jobs.status(job)).ended


@pytest.mark.long
@on_a_loop
async def test_a_fleet_loses_its_open_job_and_goes_back_to_the_backups_model(tmp_path):
    async def submit(spec):
        return (await meters.ask("submit", spec)).id

    async def deliver(job):
        assert (await meters.wake_until(job)).stage == "done"
        await meters.ask("publish", job, "meters")
        await meters.check_in(0)
        return (tmp_path / "d0/model.json").read_bytes()

    spec = FitSpec(target="ill", method="fleet", fleet="meters", coverage=1)
    async with fleet_of(tmp_path) as meters:
        model = await deliver(published := await submit(spec))
        await meters.ask("delete", published)
        job = await submit(replace(spec, l2=1.0))
        await meters.wake_until(job, sweep=2)
        await asyncio.to_thread(restoring.back_up, meters.hub, tmp_path / "copy")
        assert await deliver(job) != model
        await meters.running.aclose()
        restore(tmp_path / "copy", meters.hub)
        await meters.start()

        assert "never answer a sweep twice" in (await meters.ask("status", job)).error
        assert list((meters.hub / "sweeps").iterdir()) == []
        await meters.check_in(0)
        assert (tmp_path / "d0/model.json").read_bytes() == model
        assert (await meters.wake_until(await submit(spec))).stage == "done"


def test_members_and_tokens_are_as_they_were_in_the_backup(tmp_path):
    def enrol(authority, token):
        guest = Token.from_text(token).holder
        return Holder.of(authority.enrol(guest, new_key().public_key()))

    with closing(Authority(tmp_path / "hub")) as authority:
        authority.advertise("127.0.0.1:7447")
        revoked = enrol(authority, authority.invite("revoked", "agent"))
        spent, fleet = authority.invite("spent", "agent"), authority.invite_fleet("fleet", uses=1)
        restoring.back_up(tmp_path / "hub", tmp_path / "copy")
        authority.revoke("revoked")
        unused = authority.invite("unused", "agent")
        newcomers = [enrol(authority, t) for t in (authority.invite("new", "agent"), fleet, spent)]
    with closing(Authority(tmp_path / "copy")) as authority:
        authority.admit(revoked)
        for holder in newcomers:
            with pytest.raises(NotAdmittedError):
                authority.admit(holder)
        with pytest.raises(NotAdmittedError):
            enrol(authority, unused)
        for token in (spent, fleet):
            authority.admit(enrol(authority, token))
