"""A served coordinator with its jobs, and real sites that a test can hold in mid-fit."""

import asyncio
import secrets
import threading
import time
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import numpy as np

from served import HUNG_SECONDS, Served, serving
from splitfit.engines import inprocess
from splitfit_agent.files.reading import read_table
from splitfit_agent.site import Site
from splitfit_coordinator.daemon.job_service import add_job_service
from splitfit_coordinator.daemon.server import Server
from splitfit_coordinator.fleet.fleets import Fleets
from splitfit_coordinator.fleet.keepers import Keepers
from splitfit_coordinator.fleet.publishing import Publishing
from splitfit_coordinator.jobs.fleet_jobs import FleetJobs
from splitfit_coordinator.jobs.fleet_roster import FleetRoster
from splitfit_coordinator.jobs.queue import Jobs
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import ModelResult

QUICK = FitSpec(target="y", loss="logistic")
HELD = FitSpec(target="y", loss="logistic", l2=0.125)
"""Sites stop in HELD_ROUND of such a job, until the federation's `release` is set."""
HELD_ROUND = 5


class HeldSite(Site):
    def __init__(self, name, table, release):
        super().__init__(name, table, "cpu")
        self._release = release

    def answer(self, request, record):
        if (request.spec.l2, request.round) == (HELD.l2, HELD_ROUND):
            assert self._release.wait(HUNG_SECONDS)
        return super().answer(request, record)


@dataclass
class Federation:
    served: Served
    jobs: Jobs | None = None
    release: threading.Event = field(default_factory=threading.Event)

    @property
    def state(self):
        return self.served.folder / "coordinator"

    def file(self, site):
        path = self.served.folder / f"{site}.csv"
        if not path.exists():
            random = np.random.default_rng(list(site.encode()))
            x = random.normal(size=(40, 2))
            rows = np.column_stack([x, x @ [1, -1] + random.logistic(size=40) > 0])
            np.savetxt(path, rows, "%g", delimiter=",", header="u,v,y", comments="")
        return path

    def local_model(self, spec, *sites):
        tables = {site: read_table(self.file(site)) for site in sites}
        return inprocess.run(spec, tables, "cpu", lambda progress: None)

    def attending(self, *sites):
        return self.served.attending(
            *(HeldSite(site, read_table(self.file(site)), self.release) for site in sites)
        )

    async def analyst(self, name):
        """Their state folder."""
        return (await self.served.member(name, "analyst"))._folder

    async def start(self):
        served = self.served
        served.server = Server(served.authority)
        self.fleets = Fleets(self.state, served.authority.fleets.enrolled, time.time())
        self.jobs = Jobs(
            self.state, served.hub, FleetJobs(self.fleets, Keepers(), served.authority)
        )
        self.roster = FleetRoster(served.authority, Publishing(self.state), self.fleets.attendance)
        add_job_service(served.server, self.jobs, self.roster)
        await self.jobs.resume()
        await served.server.start(served.address)

    async def stop(self):
        await self.served.server.stop()
        if self.jobs is not None:
            await self.jobs.close()
            self.roster.publishing.close()
            self.fleets.close()
        self.jobs = None

    async def submit(self, spec, *sites, **options):
        id = secrets.token_hex(6)
        await self.jobs.submit(JobState(id, spec, sites, analyst="ann", **options), id)
        return id

    async def reaches(self, job, **expected):
        while True:
            status = await self.jobs.status(job)
            if all(getattr(status, name) == value for name, value in expected.items()):
                return status
            assert not status.ended, status
            await asyncio.sleep(0.005)

    async def model(self, job):
        await self.reaches(job, stage="done")
        return ModelResult.from_bytes(b"".join([data async for _, data in self.jobs.result(job)]))


@asynccontextmanager
async def federated(**lifetimes):
    async with serving(**lifetimes) as served:
        federation = Federation(served)
        await federation.stop()
        await federation.start()
        try:
            yield federation
        finally:
            federation.release.set()
            await federation.stop()
