"""What releases left in their state folders opens whole, and their open jobs go on."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace
from typing import get_args

import msgspec
import pytest

from served import on_a_loop
from splitfit.engines import inprocess
from splitfit.remote.connection import Connection
from splitfit_agent.files.reading import read_table
from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.refusals import RefusedError
from splitfit_agent.site import Site
from splitfit_agent.storage.audit import Audit
from splitfit_agent.storage.journal import open_journal
from splitfit_agent.storage.ledger import Ledger
from splitfit_agent.storage.records import Records
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.jobs.store import CHECKPOINT_FORMAT, Store
from splitfit_coordinator.methods.table import State
from splitfit_core.arrays import to_bytes
from splitfit_core.job.privacy import epsilon_of
from splitfit_core.results.network import NetworkResult
from splitfit_proto.transport.certificates import fingerprint, key_from_pem
from splitfit_state.checkpoints import Checkpoints
from state_samples import (
    FOLDER,
    JOBS,
    contents_of,
    file_of,
    installed_at,
    running_agents,
    without_noise,
)

ARCHIVES = sorted(FOLDER.glob("*.zip"), key=lambda path: int(path.stem))


def unpacked(archive, folder):
    shutil.unpack_archive(archive, folder)
    contents = json.loads((folder / "contents.json").read_bytes())
    jobs = [job for job, status in contents["jobs"].items() if status["stage"] == "queued"]
    return SimpleNamespace(
        folder=folder, hub=folder / "coordinator", contents=contents, open_jobs=jobs
    )


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def sample(request, tmp_path):
    return unpacked(request.param, tmp_path)


def lost(old, new, place=""):
    """The places in the old value that the new one lacks, or has changed. It may have more keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(key, value, new.get(key, ...)) for key, value in old.items()]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = zip(range(len(old)), old, new, strict=True)
    else:
        return [] if old == new else [place]
    return [each for key, was, now in pairs for each in lost(was, now, f"{place}/{key}")]


def lost_in_reading(checkpoint, state):
    """msgspec skips a field that it does not know, so a renamed one would take its default."""
    return lost(*map(msgspec.msgpack.decode, (checkpoint, to_bytes(state))))


def rows(path, query):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute(query).fetchall()


def test_the_folders_hold_what_they_held_when_they_were_written(sample):
    assert lost(sample.contents, contents_of(sample.folder)) == []


def test_the_first_release_left_members_endings_and_spending(tmp_path):
    found = contents_of(unpacked(ARCHIVES[0], tmp_path).folder)
    members = {name: (each["role"], each["state"]) for name, each in found["members"].items()}
    assert members == {
        **dict.fromkeys(["north", "south", "west", "gym", "lab", "sparse"], ("agent", "enrolled")),
        **dict.fromkeys(["ann", "(operator)"], ("analyst", "enrolled")),
        "joining": ("agent", "invited"),
        "expired": ("agent", "expired"),
        "revoked": ("agent", "revoked"),
    }
    stages = [found["jobs"][job]["stage"] for job in ("done", "failed", "cancelled", "admm")]
    assert stages == ["done", "failed", "cancelled", "queued"]
    assert found["jobs"]["failed"]["error"] == 'site "north": there is no column "absent".'
    assert list(found["results"]["done"]["coefficients"]) == ["age", "dose", "ward=süd", "ward=top"]
    opening = found["agents"]["north"]["first_entries"][0]
    assert (opening["analyst"], opening["sites"]) == ("ann", ["north", "south"])
    # A job of ε = 1 has ended, and one of ε = 2 is open.
    assert epsilon_of(found["agents"]["north"]["spent"], 1e-6) == pytest.approx(2.29, abs=0.01)


def test_the_latest_sample_has_a_checkpoint_of_every_method_and_some_in_files(tmp_path):
    sample = unpacked(ARCHIVES[-1], tmp_path)
    with closing(Store(sample.hub)) as store:
        fits = [store.resume(job).fit for job in sample.open_jobs]
    missing = set(get_args(State)) - {type(fit.method) for fit in fits if fit}
    # A fleet's checkpoint is not in this store, and fleets/test_stored_fleet.py has its samples.
    assert {kind.__module__ for kind in missing} == {"splitfit_coordinator.methods.fleet.method"}
    assert {path.parent.stem for path in tmp_path.glob("*/*.checkpoints/*")} == {"jobs", "journal"}


def test_no_checkpoint_of_the_coordinator_loses_a_field(sample):
    with closing(Store(sample.hub)) as store:
        query = f"SELECT id FROM jobs WHERE checkpoint_format = {CHECKPOINT_FORMAT}"
        for (job,) in rows(sample.hub / "jobs.sqlite", query):
            assert lost_in_reading(store._checkpoints.read(job), store.resume(job)) == [], job


def test_no_record_or_audit_entry_of_an_agent_loses_a_field(sample):
    for site in sample.contents["agents"]:
        with closing(open_journal(sample.folder / site)) as journal:
            records, checkpoints = Records(journal), Checkpoints(journal)
            assert records
            for job in records:
                assert lost_in_reading(checkpoints.read(job), records[job]) == [], job
            written = rows(journal.path, "SELECT entry FROM entries ORDER BY number")
            read = json.loads(msgspec.json.encode(list(Audit(journal))))
            assert lost([json.loads(entry) for (entry,) in written], read) == []


@on_a_loop
async def test_members_are_admitted_as_before_and_an_enrolment_goes_on(sample):
    joining = sample.folder / "joining"
    key = key_from_pem(json.loads((joining / "joining.json").read_bytes())["key"].encode())
    async with running_coordinator(sample.hub, "127.0.0.1:0") as coordinator:
        address = coordinator.authority.address
        token = (sample.folder / "token.txt").read_text()
        joined = await Identity.join(token, joining, "agent", address=address)
        assert joined.fingerprint == fingerprint(key.public_key())

        for path in sample.folder.rglob("identity.json"):
            member = Identity.load(path.parent)
            member.address = address
            if member.name == "revoked":
                with pytest.raises(RefusedError, match="revoked"):
                    await member.check()
            else:
                await member.check()


def fitted_afresh(folder, job):
    sites = [
        Site(site, read_table(file_of(folder, site)), "cpu", installed=installed_at(site))
        for site in job.sites
    ]
    return inprocess.run_on(job.spec, sites, lambda progress: None)


def answer_in(result):
    """Without the course of the fit, which rounding and the order of arrival may change."""
    if isinstance(result, NetworkResult):
        return {name: tensor.tolist() for name, tensor in result.tensors.items()}
    keys = json.loads(result.to_bytes()) | {"history": None, "fit": None}
    for step in (keys.get("path") or {}).get("steps", ()):
        del step["gap"]
    return keys


def close_to(value):
    if isinstance(value, dict):
        return {key: close_to(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(close_to, value))
    return pytest.approx(value, rel=1e-4, abs=1e-5) if isinstance(value, float) else value


async def resume(sample):
    """Every open job's last status and result, as its analyst gets them."""

    def collect():
        with Connection(sample.folder / "ann") as ann:
            return {job: (ann.status(job), ann.result(job)) for job in sample.open_jobs}

    async with running_coordinator(sample.hub, "127.0.0.1:0") as coordinator:
        address = coordinator.authority.address
        Identity.load(sample.folder / "ann").move_to(address)
        async with running_agents(sample.folder, address, sample.contents["agents"]) as agents:
            for job in sample.open_jobs:
                async for _ in coordinator.jobs.watch(job):
                    assert [agent.exception() for agent in agents if agent.done()] == []
        return await asyncio.to_thread(collect)


def test_open_jobs_go_on_from_their_checkpoints_to_the_results_of_fresh_fits(sample, monkeypatch):
    with without_noise():
        ended = asyncio.run(asyncio.wait_for(resume(sample), 300))
        fresh = {job: fitted_afresh(sample.folder, JOBS[job]) for job in sample.open_jobs}
    # A job of the first release keeps the folds that it began with, and says so.
    if "path" in ended and "earlier release" in "".join(ended["path"][1].fit.warnings):
        monkeypatch.setattr("splitfit_agent.site.REVISION", 0)
        fresh["path"] = fitted_afresh(sample.folder, JOBS["path"])
    for job, (status, result) in ended.items():
        # A fit that begins again reaches the same result, and says so in a note.
        assert status.notes == (), job
        assert answer_in(result) == close_to(answer_in(fresh[job])), job
        history = json.loads(msgspec.json.encode(result.history))
        for stored in sample.contents["last_rounds"][job]:
            assert any(not lost(stored, entry) for entry in history), job

    # The open private job had reserved its whole cost, and no round is charged twice.
    for site, before in sample.contents["agents"].items():
        with closing(Ledger(sample.folder / site)) as ledger:
            spent = ledger.spent()
        assert spent.precision == pytest.approx(before["spent"])
        assert spent.divergences == pytest.approx(before.get("divergences", ()))


@on_a_loop
async def test_a_private_job_that_lost_its_checkpoint_fails_and_does_not_spend_again(sample):
    with closing(sqlite3.connect(sample.hub / "jobs.sqlite")) as connection, connection:
        connection.execute("DELETE FROM checkpoints WHERE job = 'private'")
    async with running_coordinator(sample.hub, "127.0.0.1:0") as coordinator:
        status = await coordinator.jobs.status("private")
    assert (status.stage, "would spend more than its ε" in status.error) == ("failed", True)
