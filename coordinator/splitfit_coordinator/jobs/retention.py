"""Deleting jobs that have ended, by hand or by age."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from concurrent.futures import Executor
from contextlib import asynccontextmanager

from splitfit_coordinator.jobs.store import Store
from splitfit_state.database import StorageError

log = logging.getLogger(__name__)

_LOOK_SECONDS = 600.0


class Retention:
    """Use it on one event loop. `disk` runs the store's calls."""

    def __init__(self, store: Store, disk: Executor) -> None:
        self._store, self._disk = store, disk

    async def delete(self, job: str, owner: str | None, by: str) -> None:
        """One of the owner's jobs, or anyone's for None."""

        def delete() -> None:
            if self._store.delete(job, owner):
                log.info('job %s was deleted by "%s"', job, by)
            self._shrink()

        await asyncio.get_running_loop().run_in_executor(self._disk, delete)

    @asynccontextmanager
    async def keeping_for(self, seconds: float) -> AsyncIterator[None]:
        """Until the block ends, each job is deleted once it has been ended for so long."""

        async def keep_looking() -> None:
            while True:
                try:
                    await self._delete_ended_before(time.time() - seconds)
                except StorageError as error:
                    log.error("old jobs stay until they can be deleted: %s", error)
                await asyncio.sleep(_LOOK_SECONDS)

        task = asyncio.create_task(keep_looking())
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _delete_ended_before(self, moment: float) -> None:
        run = asyncio.get_running_loop().run_in_executor
        old = await run(self._disk, self._store.ended_before, moment)
        # One at a time, so that open jobs and analysts get their turns at the disk.
        for job in old:
            if await run(self._disk, self._store.delete, job):
                log.info("job %s was deleted for its age", job)
        if old:
            await run(self._disk, self._shrink)

    def _shrink(self) -> None:
        try:
            self._store.shrink()
        except StorageError as error:
            log.warning("the space of deleted jobs is kept for new ones, and not freed: %s", error)
