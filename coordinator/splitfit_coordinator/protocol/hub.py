"""The hub holds the sites' streams, and drives each job's protocol over them."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import grpc

from splitfit_coordinator.protocol.attempts import Send
from splitfit_coordinator.protocol.job_protocol import JobProtocol
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.errors import SplitfitError
from splitfit_core.job.revision import REVISION
from splitfit_core.results.result import Result
from splitfit_proto.messages.stream_pb2 import FromSite, ToSite, Welcome
from splitfit_proto.transport.outbox import Outbox

# The manual gives this name, and operators filter on it.
log = logging.getLogger("splitfit_coordinator.hub")

Context = grpc.aio.ServicerContext[FromSite, bytes]
Event = Callable[..., list[Send]]
Keep = Callable[[JobState | Result], None]


@dataclass
class _Stream:
    outbox: Outbox[bytes] = field(default_factory=Outbox)
    dropped: asyncio.Future[str] = field(default_factory=asyncio.Future)
    """Set, to the reason, when the coordinator hangs up."""
    joined: float = field(default_factory=time.monotonic)


@dataclass
class _Job:
    protocol: JobProtocol
    settled: asyncio.Event = field(default_factory=asyncio.Event)
    """The open round has all its answers, or has failed."""
    error: Exception | None = None
    held: list[tuple[Event, tuple[object, ...]]] = field(default_factory=list)
    """What came for other open rounds while the method was advancing."""
    asked: dict[str, float] = field(default_factory=dict)
    """When each site was asked for the answer that it owes, by the monotonic clock."""

    def note_awaited(self) -> None:
        now = time.monotonic()
        self.asked = {site: self.asked.get(site, now) for site in self.protocol.waiting_for}


class Hub:
    """Make and use it on one event loop."""

    def __init__(self) -> None:
        self._streams: dict[str, _Stream] = {}
        self._jobs: dict[str, _Job] = {}
        self._left: dict[str, float] = {}

    def hang_up(self) -> None:
        """Sites are not told that any job has ended, so jobs can be resumed."""
        for site in self.sites:
            self.drop(site, "the coordinator is stopping")

    @property
    def sites(self) -> list[str]:
        """Those that are connected now."""
        return sorted(self._streams)

    def waiting_for(self, job: str) -> tuple[str, ...]:
        return self._jobs[job].protocol.waiting_for

    def unapproved(self, job: str) -> tuple[str, ...]:
        return self._jobs[job].protocol.unapproved if job in self._jobs else ()

    def last_seen(self, site: str) -> float | None:
        """Seconds since 1970, or None if the site has not been connected to this hub."""
        return time.time() if site in self._streams else self._left.get(site)

    def slower_than(self, seconds: float) -> set[str]:
        """The sites that have owed some job an answer for so long, and been connected all along."""
        now = time.monotonic()
        return {
            site
            for job in self._jobs.values()
            for site in set(job.protocol.waiting_for).difference(job.protocol.unapproved)
            if site in self._streams
            and now - max(job.asked.get(site, now), self._streams[site].joined) >= seconds
        }

    async def run(self, state: JobState, keep: Keep, start: Callable[[], bytes] = bytes) -> Result:
        """Run a job from `state`, and cancel to end it.

        `keep` gets each next state, then the result, in the job's thread and before any site hears
        of it.
        """
        if state.id in self._jobs:
            raise SplitfitError(f"job {state.id} is already running.")
        job = self._jobs[state.id] = _Job(JobProtocol(state, start))
        # A shared pool could be filled by slow jobs.
        thread = ThreadPoolExecutor(1, f"job {state.id}")
        loop = asyncio.get_running_loop()
        try:
            outcome: JobState | Result = state
            while isinstance(outcome, JobState):
                job.settled.clear()
                held, job.held = job.held, []
                self._apply(job, job.protocol.open, outcome)
                job.note_awaited()
                for event, details in held:
                    self._apply(job, event, *details)
                await self._settle(job)
                job.note_awaited()  # Where rounds overlap, the other sites' waits go on.
                if job.error is not None:
                    raise job.error
                outcome = await loop.run_in_executor(thread, _advance, job.protocol, keep)
            return outcome
        finally:
            del self._jobs[state.id]
            self._send(job, job.protocol.end())
            thread.shutdown(wait=False)

    async def _settle(self, job: _Job) -> None:
        """Wait for the open round, and tell the protocol how long that is taking."""
        clock, state = asyncio.get_running_loop().time, job.protocol.state
        opened = clock()
        gone_since: dict[str, float] = {}
        while not job.settled.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(max(min(1, state.deadline / 4, state.grace / 4), 0.01)):
                    await job.settled.wait()
            if job.settled.is_set():
                return
            now = clock()
            if job.protocol.unapproved:  # An owner may take days, and is not a site that hangs.
                opened = now
            absent = (site for site in job.protocol.waiting_for if site not in self._streams)
            gone_since = {site: gone_since.get(site, now) for site in absent}
            away = {site: now - since for site, since in gone_since.items()}
            self._apply(job, job.protocol.waited, now - opened, away)

    async def attend(
        self, site: str, messages: AsyncIterator[FromSite], context: Context, *, new_ca: bool
    ) -> None:
        """Hold a site's stream until it breaks or is dropped."""
        # Left to the first write, the headers could be sent a second time by an abort.
        await context.send_initial_metadata(())
        stream = self._join(site, new_ca)
        tasks: list[asyncio.Future[Any]] = [
            asyncio.create_task(self._read(site, stream, messages)),
            asyncio.create_task(stream.outbox.drain_into(context.write)),
        ]
        try:
            await asyncio.wait([*tasks, stream.dropped], return_when=asyncio.FIRST_COMPLETED)
        finally:
            if self._streams.get(site) is stream:
                self.drop(site, "the stream broke")
            for task in tasks:
                if not task.cancel() and not task.cancelled() and task.exception():
                    log.info('site "%s": %r', site, task.exception())
        await context.abort(grpc.StatusCode.UNAVAILABLE, stream.dropped.result())

    async def _read(self, site: str, stream: _Stream, messages: AsyncIterator[FromSite]) -> None:
        async for message in messages:
            if stream.dropped.done():
                return
            self._receive(site, message)

    def _receive(self, site: str, message: FromSite) -> None:
        # In the loop above, `job` would keep a finished job's arrays alive.
        if (job := self._jobs.get(message.job)) is not None:
            self._apply(job, job.protocol.receive, site, message)

    def _join(self, site: str, new_ca: bool) -> _Stream:
        if site in self._streams:
            self.drop(site, "another agent connected under this site's name")
        log.info('site "%s" joined', site)
        stream = self._streams[site] = _Stream()
        jobs = {id: job for id, job in self._jobs.items() if site in job.protocol.state.sites}
        welcome = Welcome(jobs=jobs, revision=REVISION, new_ca=new_ca)
        stream.outbox.put("", [ToSite(welcome=welcome).SerializeToString()])
        for job in jobs.values():
            self._apply(job, job.protocol.joined, site)
        return stream

    def drop(self, site: str, reason: str) -> None:
        log.info('site "%s" left: %s', site, reason)
        self._streams.pop(site).dropped.set_result(reason)
        self._left[site] = time.time()
        for job in self._jobs.values():
            self._apply(job, job.protocol.left, site)

    def _apply(self, job: _Job, event: Event, *details: object) -> None:
        if job.settled.is_set():
            job.held.append((event, details))
            return
        try:
            self._send(job, event(*details))
        except Exception as error:  # It fails this job, and not the stream that others share.
            job.error = error
        if job.error is not None or job.protocol.answered:
            job.settled.set()

    def _send(self, job: _Job, sends: list[Send]) -> None:
        for send in sends:
            for site in send.sites:
                if site in self._streams:
                    self._streams[site].outbox.put(job.protocol.state.id, send.messages)


def _advance(protocol: JobProtocol, keep: Keep) -> JobState | Result:
    outcome = protocol.advance()
    keep(outcome)
    return outcome
