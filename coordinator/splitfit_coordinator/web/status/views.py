"""What the federation is doing now. As JSON, these structs are the JSON view."""

import asyncio
from collections import OrderedDict
from contextlib import suppress

from msgspec import Struct

from splitfit_coordinator.jobs.fleet_roster import FleetRoster
from splitfit_coordinator.jobs.queue import Jobs
from splitfit_coordinator.jobs.sites import site_statuses
from splitfit_coordinator.protocol.hub import Hub
from splitfit_coordinator.web.pages.summary import ResultSummary, summarise
from splitfit_core.errors import InputError
from splitfit_core.fleet.status import FleetStatus
from splitfit_core.job.status import JobStatus
from splitfit_core.results.model import Progress
from splitfit_core.results.result import KINDS

SLOW_SECONDS = 10.0
"""A connected site is slow once a job has waited this long for its answer."""

MOST_ENDED_JOBS = 50

MOST_RESULT_BYTES = 32 * 2**20
"""Decoding holds the interpreter's lock, so a larger result would stall the running jobs."""

_MOST_SUMMARIES_KEPT = 64


class SiteView(Struct, frozen=True, kw_only=True):
    name: str
    standing: str
    connected: bool
    last_seen: float | None
    slow: bool
    role: str = "site"


class JobView(Struct, frozen=True):
    status: JobStatus
    latest: Progress | None
    """Of an open job."""


class Overview(Struct, frozen=True):
    sites: list[SiteView]
    jobs: list[JobView]
    fleets: list[FleetStatus] = []


class JobDetail(Struct, frozen=True):
    status: JobStatus
    history: list[Progress]
    result: ResultSummary | None


class Views:
    """Use it on the event loop of `hub` and `jobs`. It reads the disk only from other threads."""

    def __init__(self, roster: FleetRoster, hub: Hub, jobs: Jobs) -> None:
        self._roster = roster
        self._hub = hub
        self._jobs = jobs
        self._summaries: OrderedDict[str, ResultSummary | None] = OrderedDict()
        self._summarising = asyncio.Lock()

    async def overview(self) -> Overview:
        connected = self._hub.sites, self._roster.connected_keepers()
        members = await asyncio.to_thread(site_statuses, self._roster.authority, *connected)
        slow = self._hub.slower_than(SLOW_SECONDS)
        sites = [
            SiteView(
                name=site.name,
                standing=site.standing,
                connected=site.connected,
                last_seen=self._hub.last_seen(site.name),
                slow=site.name in slow,
                role=site.role,
            )
            for site in members
        ]
        statuses = await self._jobs.statuses(most_ended=MOST_ENDED_JOBS)
        jobs = [JobView(job, self._jobs.latest(job.id)) for job in statuses]
        return Overview(sites, jobs, await asyncio.to_thread(self._roster.statuses))

    async def job(self, id: str) -> JobDetail:
        status = await self._jobs.status(id)
        # Read second, so that no round of a job that has ended is missed.
        history = await self._jobs.history(id)
        summary = await self._summary(id) if status.stage == "done" else None
        return JobDetail(status, history, summary)

    async def _summary(self, job: str) -> ResultSummary | None:
        # One at a time, so that many readers do not hold many copies of a large result.
        async with self._summarising:
            if job not in self._summaries:
                self._summaries[job] = await self._summarise(job)
                if len(self._summaries) > _MOST_SUMMARIES_KEPT:
                    self._summaries.popitem(last=False)
            return self._summaries[job]

    async def _summarise(self, job: str) -> ResultSummary | None:
        kind, data = "", bytearray()
        async for part in self._jobs.result(job):
            kind = part[0]
            data += part[1]
            if len(data) > MOST_RESULT_BYTES:
                return None
        if kind in KINDS:
            with suppress(InputError):  # Another release may have stored it.
                read = KINDS[kind].from_bytes
                return await asyncio.to_thread(lambda: summarise(read(bytes(data))))
        return None
