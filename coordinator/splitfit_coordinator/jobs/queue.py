"""The coordinator's jobs: it stores them, gives them turns in the hub, and says how they are."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

from msgspec.structs import asdict, replace

from splitfit_coordinator.jobs import restoring
from splitfit_coordinator.jobs.fleet_jobs import FleetJobs
from splitfit_coordinator.jobs.retention import Retention
from splitfit_coordinator.jobs.store import JobEnd, Store
from splitfit_coordinator.protocol.hub import Hub
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.status import JobStatus, Stage
from splitfit_core.results.model import Progress
from splitfit_core.results.result import Result
from splitfit_state.database import StorageError

log = logging.getLogger(__name__)

MAX_RUNNING_JOBS = 8
"""Each has a thread and a copy of the data at every one of its sites."""

MAX_QUEUED_JOBS = 256
"""Beyond those that run. Jobs that wait for an absent site count here."""

MAX_SITES_IN_JOB = 10_000

# How soon a site's coming or going shows in the turns, and to those who watch.
_DEAL_SECONDS = 0.25
_WATCH_SECONDS = 0.5
_REWRITE_SECONDS = 2.0

Answer = TypeVar("Answer")


@dataclass
class _OpenJob:
    first: JobState
    task: asyncio.Task[None] | None = None
    turn: threading.Event = field(default_factory=threading.Event)
    """Without it, the job's thread stops at the end of the round."""
    changed: asyncio.Event = field(default_factory=asyncio.Event)
    """Set once, and then replaced."""
    latest: Progress | None = None
    restored: bool = False

    @property
    def id(self) -> str:
        return self.first.id

    @property
    def on_a_fleet(self) -> bool:
        return bool(self.first.spec.fleet)

    def announce(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()


class Jobs:
    """Make and use it on one event loop.

    Where a call takes an `owner`, it sees only that one's jobs, or all of them for None.
    """

    def __init__(self, folder: Path, hub: Hub, on_fleets: FleetJobs) -> None:
        self._folder, self._store = folder, Store(folder)
        self._hub, self._on_fleets = hub, on_fleets
        self._disk = ThreadPoolExecutor(1, "job store")
        self.retention = Retention(self._store, self._disk)
        self._open: dict[str, _OpenJob] = {}
        # Endings that the disk has yet to take.
        self._unwritten: dict[str, JobEnd] = {}
        self._submitting = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()

    async def resume(self) -> None:
        """Call it before the server starts: a site that joins forgets jobs that the hub lacks."""
        restored = await self._stored(restoring.is_restored, self._folder)
        for status in await self._stored(self._store.statuses, None, 0):
            try:
                state = await self._stored(self._store.resume, status.id)
                if restored:
                    restoring.require_repeatable(state.spec)
                if status.fleet:
                    await self._on_fleets.resume(state, status.round)
            except SplitfitError as error:
                await self._end(status.id, _failure(error))
                await self._on_fleets.end(status.id)
                continue
            log.info("job %s resumes at round %d", state.id, max(state.round, status.round))
            for note in state.notes[len(status.notes) :]:
                log.warning("job %s: %s", state.id, note)
            job = self._open[state.id] = _OpenJob(state, latest=_last_round(state))
            job.restored = restored
            if state.round > 1 or job.on_a_fleet:
                self._start(job)
        if restored and not self._unwritten:
            await self._stored(restoring.finish, self._folder)
        await self._on_fleets.drop_ended()
        self._hold(asyncio.create_task(self._keep_dealing_turns()))
        self._hold(asyncio.create_task(self._keep_writing_endings()))
        await asyncio.sleep(0)  # The tasks' first step puts their jobs in the hub.

    async def close(self) -> None:
        """Call it after the server stops, so that sites keep what open jobs need to resume."""
        async with self._submitting:
            self._open.clear()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._write_endings()
        await self._stored(self._store.close)
        self._disk.shutdown()

    async def submit(
        self, state: JobState, key: str, owner: str | None = None, start: bytes = b""
    ) -> JobStatus:
        """If the owner, by default the analyst, has used this key, return that job instead."""
        # A caller that goes away must not leave a job that is stored and never run.
        job = await asyncio.shield(self._admit(state, key, owner or state.analyst, start))
        return await self.status(job)

    async def cancel(self, job: str, owner: str | None = None) -> JobStatus:
        await self.status(job, owner)
        await asyncio.shield(self._cancel(job))
        return await self.status(job)

    async def status(self, job: str, owner: str | None = None) -> JobStatus:
        return self._live(await self._stored(self._store.status, job, owner))

    async def statuses(
        self, owner: str | None = None, most_ended: int | None = None
    ) -> list[JobStatus]:
        stored = await self._stored(self._store.statuses, owner, most_ended)
        return [self._live(status) for status in stored]

    async def history(self, job: str) -> list[Progress]:
        return await self._stored(self._store.history, job)

    def latest(self, job: str) -> Progress | None:
        """An open job's last round, without a read of the disk."""
        return self._open[job].latest if job in self._open else None

    async def watch(
        self, job: str, owner: str | None = None, after_round: int = 0
    ) -> AsyncIterator[tuple[JobStatus, list[Progress]]]:
        """The status and the new rounds, after each round and twice a second, to the end."""
        while True:
            changed = self._open[job].changed if job in self._open else asyncio.Event()
            status = await self.status(job, owner)
            # Read second, so that no round of a job that has ended is missed.
            progress = await self._stored(self._store.history, job, after_round)
            yield status, progress
            if status.ended:
                return
            after_round = progress[-1].round if progress else after_round
            with suppress(TimeoutError):
                async with asyncio.timeout(_WATCH_SECONDS):
                    await changed.wait()

    async def result(self, job: str, owner: str | None = None) -> AsyncIterator[tuple[str, bytes]]:
        """The result's kind with each run of its bytes."""
        if (await self.status(job, owner)).stage != "done":
            raise SplitfitError(f"job {job} has no result.")
        number = 0
        while (part := await self._stored(self._store.result_part, job, number)) is not None:
            yield part
            number += 1
        await self.status(job, owner)  # A result that was deleted meanwhile has been cut short.

    async def _admit(self, state: JobState, key: str, owner: str, start: bytes) -> str:
        if len(state.sites) > MAX_SITES_IN_JOB:
            raise InputError(
                f"the job has {len(state.sites):,} sites, and splitfit's limit (MAX_SITES_IN_JOB) "
                f"is {MAX_SITES_IN_JOB:,}; choose some with --sites."
            )
        if fleet := state.spec.fleet:
            await self._on_fleets.await_keeper(fleet)
        async with self._submitting:
            earlier = await self._stored(self._store.submitted_under, owner, key, state.spec)
            if earlier is not None:
                return earlier
            if len(self._open) >= MAX_RUNNING_JOBS + MAX_QUEUED_JOBS:
                raise SplitfitError(
                    f"the queue is full: splitfit's limit (MAX_QUEUED_JOBS) is {MAX_QUEUED_JOBS}; "
                    "wait for a job to end, or cancel one."
                )
            try:
                if fleet:
                    await self._on_fleets.begin(state, start)
                await self._stored(self._store.add, state, key, owner, start)
            except SplitfitError:
                await self._on_fleets.end(state.id)
                raise
            job = self._open[state.id] = _OpenJob(state)
            if fleet:
                self._start(job)
        where = f'fleet "{fleet}"' if fleet else f"{len(state.sites)} sites"
        log.info('job %s submitted by "%s" for %s', state.id, state.analyst, where)
        self._deal_turns()
        return state.id

    async def _cancel(self, id: str) -> None:
        if (job := self._open.get(id)) is not None:
            # Stored first: after a crash, a job whose sites were told of its end must not resume.
            await self._end(id, JobEnd("cancelled"))
            if job.task is not None:
                job.task.cancel()
            self._forget(job)
            await self._on_fleets.end(id)

    def _deal_turns(self) -> None:
        """A job that waits only for absent sites or for approval gives up its turn, and queues."""
        connected, wanting, free = set(self._hub.sites), [], MAX_RUNNING_JOBS
        for job in self._open.values():
            if job.on_a_fleet:
                continue
            awaited = self._waiting_for(job)
            working = connected.intersection(awaited).difference(self._hub.unapproved(job.id))
            if awaited and not working:
                job.turn.clear()
            elif job.turn.is_set():
                free -= 1
            else:
                wanting.append(job)
        for job in wanting[:free]:
            job.turn.set()
            if job.task is None:
                self._start(job)

    async def _keep_dealing_turns(self) -> None:
        while True:
            if self._open:
                self._deal_turns()
            await asyncio.sleep(_DEAL_SECONDS)

    def _start(self, job: _OpenJob) -> None:
        job.task = asyncio.create_task(self._run(job))
        self._hold(job.task)

    async def _run(self, job: _OpenJob) -> None:
        try:
            await (self._run_sweeps(job) if job.on_a_fleet else self._run_rounds(job))
            log.info("job %s is done", job.id)
        except Exception as error:
            if not isinstance(error, SplitfitError):
                log.exception("job %s met an unexpected error", job.id)
            how = _failure(error)
            if job.restored:
                how = replace(how, error=f"{how.error} {restoring.ADVICE}")
            await self._end(job.id, how)
            await self._on_fleets.end(job.id)
        finally:
            self._forget(job)

    async def _run_rounds(self, job: _OpenJob) -> None:
        loop = asyncio.get_running_loop()

        def keep(reached: JobState | Result) -> None:
            self._store.keep(job.id, reached)
            if isinstance(reached, JobState):
                job.latest = _last_round(reached)
            loop.call_soon_threadsafe(job.announce)
            if isinstance(reached, JobState):
                job.turn.wait()

        await self._hub.run(job.first, keep, partial(self._store.start, job.id))

    async def _run_sweeps(self, job: _OpenJob) -> None:
        async def keep(sweep: int, history: list[Progress]) -> None:
            await self._stored(self._store.keep_sweep, job.id, sweep, history)
            job.latest = history[-1] if history else None
            job.announce()

        submitted = (await self._stored(self._store.status, job.id)).submitted
        result = await self._on_fleets.run(job.id, submitted + job.first.deadline, keep)
        await self._stored(self._store.keep, job.id, result)
        await self._on_fleets.end(job.id)

    def _forget(self, job: _OpenJob) -> None:
        self._open.pop(job.id, None)
        job.turn.set()  # Frees its thread.
        job.announce()
        self._deal_turns()

    async def _end(self, job: str, how: JobEnd) -> None:
        level = logging.WARNING if how.error else logging.INFO
        log.log(level, "job %s %s", job, ": ".join(filter(None, (how.ending, how.error))))
        try:
            await self._stored(self._store.end, job, how)
        except StorageError as error:
            log.error("the ending of job %s is held until it can be stored: %s", job, error)
            self._unwritten.setdefault(job, how)

    async def _write_endings(self) -> None:
        with suppress(StorageError):
            for job, how in list(self._unwritten.items()):
                await self._stored(self._store.end, job, how)
                del self._unwritten[job]

    async def _keep_writing_endings(self) -> None:
        while True:
            await asyncio.sleep(_REWRITE_SECONDS)
            await self._write_endings()

    def _live(self, stored: JobStatus) -> JobStatus:
        if stored.ended:
            return stored
        if stored.id in self._unwritten:
            how = asdict(self._unwritten[stored.id])
            return replace(stored, stage=how.pop("ending"), **how)
        if stored.fleet:
            return self._on_fleets.live(stored)
        if (job := self._open.get(stored.id)) is None:  # It ended after it was read.
            return replace(stored, stage="running")
        awaited, connected = self._waiting_for(job), set(self._hub.sites)
        absent = tuple(site for site in awaited if site not in connected)
        stage: Stage = "waiting" if absent else "running" if job.turn.is_set() else "queued"
        live = replace(stored, stage=stage, waiting_for=awaited, absent=absent)
        if unapproved := self._hub.unapproved(job.id):
            return replace(
                live, stage="waiting", held_up=f"awaiting approval at {quoted(unapproved)}"
            )
        return live

    def _waiting_for(self, job: _OpenJob) -> tuple[str, ...]:
        try:
            return self._hub.waiting_for(job.id)
        except KeyError:  # It has yet to enter the hub, or has just left.
            return ()

    def _hold(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _stored(self, call: Callable[..., Answer], *arguments: object) -> Answer:
        return await asyncio.get_running_loop().run_in_executor(self._disk, call, *arguments)


def _last_round(state: JobState) -> Progress | None:
    return state.fit.history[-1] if state.fit and state.fit.history else None


def _failure(error: Exception) -> JobEnd:
    if isinstance(error, StorageError):
        return JobEnd("failed", f"the coordinator {error}")
    if isinstance(error, SplitfitError):
        return JobEnd("failed", str(error), isinstance(error, InputError))
    if isinstance(error, MemoryError):
        return JobEnd("failed", "the coordinator ran out of memory.")
    return JobEnd("failed", f"the coordinator met an unexpected {type(error).__name__}.")
