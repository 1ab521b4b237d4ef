"""A fleet, its keeper and its coordinator in this process, over real TLS."""

import asyncio
import itertools
from contextlib import AsyncExitStack, asynccontextmanager

import numpy as np

import splitfit as library
from fleet import write_site
from ports import reserved_address
from served import until
from splitfit_coordinator.daemon.coordinator import running_coordinator


class Meters:
    def __init__(self, root, address, devices):
        self.root, self.hub, self._address = root, root / "hub", address
        self.files = [root / f"d{n}.csv" for n in range(devices)]
        self.tasks, self.running = [], AsyncExitStack()

    async def start(self):
        coordinator = running_coordinator(self.hub, self._address)
        self.coordinator = await self.running.enter_async_context(coordinator)

    async def stop(self):
        for task in self.tasks:
            task.cancel()
        await asyncio.gather(*self.tasks, return_exceptions=True)
        await self.running.aclose()

    def serve(self, name, *data, **options):
        self.tasks.append(asyncio.create_task(library.serve(self.root / name, *data, **options)))

    async def add_keeper(self, *data, **options):
        token = self.coordinator.authority.invite("keeper", "agent")
        self.serve("keeper", *data, token=token, keeper=True, **options)
        await until(self.coordinator.keepers.keys)

    async def check_in(self, device, **options):
        folder, file = self.root / f"d{device}", self.files[device]
        await library.serve(folder, file, token=self.token, once=True, **options)

    async def ask(self, call, *arguments, **options):
        def blocking():
            with library.connect(self.hub) as analyst:
                return getattr(analyst, call)(*arguments, **options)

        return await asyncio.to_thread(blocking)

    async def wake_until(self, job, sweep=np.inf):
        """Gives the status once the job has ended, or has reached that sweep."""
        turns = itertools.cycle(range(len(self.files)))
        while (
            not (status := await self.coordinator.jobs.status(job)).ended and status.round < sweep
        ):
            await self.check_in(next(turns))
        return status


@asynccontextmanager
async def fleet_of(root, devices=5, keeper=True):
    with reserved_address() as address:
        meters = Meters(root, address, devices)
        for seed, file in enumerate(meters.files):
            write_site(file, seed)
        try:
            await meters.start()
            meters.token = meters.coordinator.authority.invite_fleet("meters")
            if keeper:
                await meters.add_keeper()
            for device in range(devices):
                await meters.check_in(device)
            yield meters
        finally:
            await meters.stop()
