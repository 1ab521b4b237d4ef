"""The queue's jobs that run on fleets: which are taken, how they run and how they are."""

import asyncio
from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from splitfit_coordinator.fleet import running
from splitfit_coordinator.fleet.fleets import Fleets
from splitfit_coordinator.fleet.job import FleetJob
from splitfit_coordinator.fleet.keepers import Keepers
from splitfit_coordinator.membership.authority import Authority
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.status import JobStatus
from splitfit_core.results.model import Progress
from splitfit_core.results.result import Result

MAX_FLEET_JOBS = 32
"""They take no turns, since they mostly wait, and a device answers them all when it wakes."""

# Long enough for a keeper that a script started a moment ago.
_KEEPER_SECONDS = 10.0

Keep = Callable[[int, list[Progress]], Awaitable[None]]
"""Takes the number of the sweep that has opened, and the history so far."""


class FleetJobs:
    """Make and use it on one event loop. A job's sweeps are their own checkpoint."""

    def __init__(self, fleets: Fleets, keepers: Keepers, authority: Authority) -> None:
        self._fleets, self._keepers, self._authority = fleets, keepers, authority
        self._open: dict[str, FleetJob] = {}

    async def await_keeper(self, fleet: str) -> None:
        """For a moment, and only if there is a member who could be starting as one."""
        await asyncio.to_thread(self._authority.fleets.require, fleet)
        members = await asyncio.to_thread(self._authority.members)
        able = any(m.role == "agent" and m.state in ("invited", "enrolled") for m in members)
        if able and not self._keepers.keys():
            await self._keepers.arrival(_KEEPER_SECONDS)

    async def begin(self, state: JobState, start: bytes = b"") -> None:
        if len(self._open) >= MAX_FLEET_JOBS:
            raise SplitfitError(
                f"splitfit's limit (MAX_FLEET_JOBS) is {MAX_FLEET_JOBS} open jobs on fleets; "
                "wait for one to end, or cancel one."
            )
        if not (keys := self._keepers.keys()):
            raise _no_keeper(sorted(await asyncio.to_thread(self._authority.keepers)))
        opening = self._fleets.open, state.id, state.analyst, state.spec, keys, start
        self._open[state.id] = await asyncio.to_thread(*opening)

    async def resume(self, state: JobState, sweep: int) -> None:
        """The job is known to have reached that `sweep`."""
        job = await asyncio.to_thread(self._fleets.open, state.id, state.analyst, state.spec, ())
        if not job.sweep.keepers or job.sweep.number < sweep:
            # Devices and keepers never answer a sweep's number twice.
            raise SplitfitError(
                f"the coordinator has lost what it kept of sweep {sweep}; submit the job again."
            )
        self._open[state.id] = job

    async def drop_ended(self) -> None:
        await asyncio.to_thread(self._fleets.drop_ended)

    async def run(self, id: str, deadline: float, keep: Keep) -> Result:
        """Until the time `deadline` at the latest. Cancelling leaves the job fit to resume."""
        job = self._open[id]

        async def on_sweep() -> None:
            await keep(job.sweep.number, list(job.history))

        await on_sweep()  # A crash may have come between the sweep's commit and the queue's.
        return await running.run(job, self._keepers, deadline, on_sweep)

    async def end(self, job: str) -> None:
        """Once its ending is stored."""
        self._open.pop(job, None)
        await asyncio.to_thread(self._fleets.end, job)

    def live(self, stored: JobStatus) -> JobStatus:
        if (job := self._open.get(stored.id)) is None:  # It ended after it was read.
            return replace(stored, stage="running")
        sweep = job.status()
        return replace(
            stored,
            stage="waiting" if sweep.held_up else "running",
            round=job.sweep.number,
            sites=sweep.live,
            answered=sweep.answered,
            needed=sweep.needed,
            held_up=sweep.held_up,
        )


def _no_keeper(known: list[str]) -> InputError:
    away = f" (away: {quoted(known)})" if known else ""
    return InputError(
        f"a fleet's job needs a keeper to open its sums, and none is connected{away}. Make a token "
        "with `splitfit invite NAME`, and on a machine that the devices' owners trust run "
        "`splitfit agent --keeper --join TOKEN`."
    )
