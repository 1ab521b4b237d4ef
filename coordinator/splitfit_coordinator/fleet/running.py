"""Closing a job's sweeps with its keepers, while check-ins go on."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from splitfit_coordinator.fleet.job import FleetJob
from splitfit_coordinator.fleet.keepers import Keepers, KeepersAwayError
from splitfit_coordinator.fleet.polling import TooFewDevicesError
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.seals import KeeperRefusalError
from splitfit_core.results.result import Result

log = logging.getLogger(__name__)

# A look at the turnout costs time in proportion to the fleet, so a larger one gets fewer looks.
_SHORTEST_PAUSE, _DEVICES_A_SECOND = 0.1, 10_000
# Replies keep coming while seals are checked. After so many passes, the latest miss the sweep.
_CHECKS = 3

Clock = Callable[[], float]


async def run(
    job: FleetJob,
    keepers: Keepers,
    deadline: float | None = None,
    on_sweep: Callable[[], Awaitable[None]] | None = None,
) -> Result:
    """To the job's end. At the time `deadline`, or if it cannot go on, the best result so far.

    `on_sweep` is awaited once each new sweep is stored. Cancelling leaves the job fit to resume.
    """
    while True:
        number = job.sweep.number
        try:
            if (result := await step(job, keepers, time.time, deadline)) is not None:
                return result
        except (TooFewDevicesError, KeeperRefusalError) as error:
            if (result := await asyncio.to_thread(job.best_so_far, time.time())) is None:
                raise
            return result.with_warnings(f"The fit stopped in sweep {number}: {error}")
        if job.sweep.number > number:
            log.debug("job %s: sweep %d is open", job.sweep.job, job.sweep.number)
            if on_sweep is not None:
                await on_sweep()
            continue  # For a first look at the new sweep's turnout.
        if deadline is not None and time.time() >= deadline:
            return await asyncio.to_thread(_at_deadline, job)
        await asyncio.sleep(max(_SHORTEST_PAUSE, job.status().enrolled / _DEVICES_A_SECOND))


async def step(
    job: FleetJob, keepers: Keepers, clock: Clock, deadline: float | None = None
) -> Result | None:
    """Take the open sweep as far as it can go now, which may be to the start of the next."""
    held_up = ""
    try:
        if job.state.stage == "asking":
            await _close(job, keepers, clock, deadline)
        if job.state.stage == "named":
            answers = {}
            if job.state.heard:
                seals = await asyncio.to_thread(job.store.seals)
                async with _until(deadline, clock):
                    answers = await keepers.open(job.sweep, seals)
            await asyncio.to_thread(job.count, answers)
    except KeepersAwayError as error:
        held_up = str(error)
    except TimeoutError:
        held_up = "the keepers have not answered."
    job.held_up = held_up
    return await asyncio.to_thread(job.advance, clock()) if job.state.stage == "opened" else None


async def _close(job: FleetJob, keepers: Keepers, clock: Clock, deadline: float | None) -> None:
    fewest = keepers.fewest(job.sweep)
    if not await asyncio.to_thread(job.is_due, clock(), fewest):
        return
    if job.sweep.plan.query is None:
        await asyncio.to_thread(job.agree, keepers.keys(), clock())
        return
    for _ in range(_CHECKS):
        if not (seals := await asyncio.to_thread(job.unchecked)):
            break
        async with _until(deadline, clock):
            refused = await keepers.check(job.sweep, seals)
        await asyncio.to_thread(job.checked, seals, refused)
    # Without those that were refused, the turnout may fall short again.
    if await asyncio.to_thread(job.is_due, clock(), fewest):
        await asyncio.to_thread(job.name_set, clock(), fewest)


def _until(deadline: float | None, clock: Clock) -> asyncio.Timeout:
    return asyncio.timeout(None if deadline is None else deadline - clock())


def _at_deadline(job: FleetJob) -> Result:
    status = job.status()
    waiting = status.held_up or f"{status.answered:,} of the {status.needed:,} needed had answered."
    why = f"deadline passed in sweep {status.number}"
    if (result := job.best_so_far(time.time())) is None:
        raise SplitfitError(f"the {why}, before there was any model: {waiting}")
    return result.with_warnings(f"The {why}: {waiting}")
