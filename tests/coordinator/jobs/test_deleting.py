"""Deleting ended jobs, by hand and by age."""

import asyncio
import os
import sqlite3
import time
from contextlib import closing

import pytest

import splitfit
from federation import HELD, HELD_ROUND, QUICK, federated
from served import on_a_loop
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.fleet.publishing import Publishing
from splitfit_coordinator.jobs import retention
from splitfit_coordinator.jobs import store as store_module
from splitfit_coordinator.jobs.store import JobEnd, Store
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.errors import InputError, SplitfitError


def sql(folder, script, *values):
    with closing(sqlite3.connect(folder / "jobs.sqlite", isolation_level=None)) as connection:
        return connection.execute(script, values).fetchall()


@pytest.mark.long
@on_a_loop
async def test_an_analyst_deletes_their_own_ended_jobs_and_the_operator_any():
    def analyse():
        with (
            splitfit.connect(folders[0]) as ann,
            splitfit.connect(folders[1]) as bob,
            splitfit.connect(federation.state) as operator,
        ):
            done = ann.submit(QUICK, ["a"], key="once").id
            list(ann.watch(done))
            waiting = ann.submit(QUICK, ["away"]).id
            with pytest.raises(SplitfitError, match="still open"):
                operator.delete(waiting)
            with pytest.raises(InputError, match="there is no job"):
                bob.delete(done)
            model = ann.result(done).to_bytes()
            federation.roster.publishing.publish("fleet", done, model, "ann")
            ann.delete(done)
            ann.delete(done)  # As when the first answer was lost.
            with pytest.raises(InputError, match="there is no job"):
                bob.delete(done)
            with pytest.raises(InputError, match="was deleted"):
                ann.result(done)
            with pytest.raises(InputError, match=f"used for job {done}, which was deleted"):
                ann.submit(QUICK, ["a"], key="once")
            ann.cancel(waiting)
            operator.delete(waiting)
            assert operator.jobs() == []
            with closing(Publishing(federation.state)) as publishing:
                assert publishing.published("fleet").data == model

    async with federated() as federation, federation.attending("a"):
        folders = [await federation.analyst(name) for name in ("ann", "bob")]
        await federation.served.member("away")
        await asyncio.to_thread(analyse)
        for table in ("jobs", "history", "results", "checkpoints", "starts"):
            assert sql(federation.state, f"SELECT * FROM {table}") == []


@pytest.mark.parametrize("earlier_release", [False, True])
def test_the_space_is_freed_and_nothing_of_the_result_is_left(tmp_path, earlier_release):
    def stored():
        return b"".join(path.read_bytes() for path in tmp_path.glob("jobs.sqlite*"))

    if earlier_release:
        sql(tmp_path, "PRAGMA journal_mode = WAL")
    with closing(Store(tmp_path)) as store:
        assert sql(tmp_path, "PRAGMA auto_vacuum") == [(0 if earlier_release else 2,)]
        results = {job: os.urandom(2**20) for job in ("a", "b", "kept")}
        for job, result in results.items():
            store.add(JobState(job, QUICK, ("site",)), job)
            store.end(job, JobEnd("done"))
            sql(tmp_path, "INSERT INTO results VALUES (?, 0, ?)", job, result)
        for job, left in (("a", 2), ("b", 1)):
            store.delete(job)
            store.shrink()
            assert left < len(stored()) / 2**20 < left + 0.2
            assert results[job][:32] not in stored()
        assert store.result_part("kept", 0)[1] == results["kept"]
        with pytest.raises(SplitfitError, match="a deleted job's"):
            store.add(JobState("a", QUICK, ("site",)), "another key")


@on_a_loop
async def test_a_download_that_a_deletion_cuts_short_is_an_error(monkeypatch):
    monkeypatch.setattr(store_module, "_PART_BYTES", 100)
    async with federated() as federation, federation.attending("a"):
        job = await federation.submit(QUICK, "a")
        await federation.reaches(job, stage="done")
        download = federation.jobs.result(job)
        await anext(download)
        await federation.jobs.retention.delete(job, None, "ann")
        with pytest.raises(InputError, match="was deleted"):
            await anext(download)


@on_a_loop
async def test_a_site_that_missed_a_deleted_jobs_end_drops_it_and_serves_the_next():
    async with federated() as federation, federation.attending("a", "b") as records:
        job = await federation.submit(HELD, "a", "b")
        await federation.reaches(job, round=HELD_ROUND)
        assert job in records["a"]
        await federation.stop()
        with closing(Store(federation.state)) as store:
            store.end(job, JobEnd("cancelled"))
            store.delete(job)
        federation.release.set()
        await federation.start()
        model = await federation.model(await federation.submit(HELD, "a", "b"))
        assert model == federation.local_model(HELD, "a", "b")
        assert job not in records["a"]


@on_a_loop
async def test_only_a_setting_deletes_by_age_and_age_counts_from_the_end(tmp_path, monkeypatch):
    async def listed():
        return [status.id for status in await hub.jobs.statuses()]

    monkeypatch.setattr(retention, "_LOOK_SECONDS", 0.01)
    with closing(Store(tmp_path)) as store:
        for job in ("old", "recent", "open"):
            store.add(JobState(job, QUICK, ("away",)), job)
            if job != "open":
                store.end(job, JobEnd("cancelled"))
    sql(tmp_path, "UPDATE jobs SET submitted = 0")
    age = "UPDATE jobs SET ended = ? WHERE id = ?"
    sql(tmp_path, age, time.time() - 7200, "old")
    async with running_coordinator(tmp_path, "127.0.0.1:0") as hub:
        assert await listed() == ["old", "recent", "open"]
    async with running_coordinator(tmp_path, "127.0.0.1:0", keep_jobs=3600) as hub:
        for job, left in (("old", ["recent", "open"]), ("recent", ["open"])):
            await asyncio.to_thread(sql, tmp_path, age, time.time() - 7200, job)
            while job in await listed():  # noqa: ASYNC110 (the test's own time limit bounds this)
                await asyncio.sleep(0.005)
            assert await listed() == left
