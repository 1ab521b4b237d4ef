"""A fleet with real stores, seals and keepers, but no network, on a clock that is set by hand."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Self

from splitfit_agent.device.answering import Device, Source
from splitfit_agent.keeper.keeper import Keeper
from splitfit_agent.membership.identity import Identity
from splitfit_agent.policy import DEFAULT, Policy
from splitfit_agent.storage.journal import open_journal
from splitfit_coordinator.fleet.fits import FleetFit
from splitfit_coordinator.fleet.fleets import Fleets
from splitfit_coordinator.fleet.job import FleetJob
from splitfit_coordinator.fleet.keepers import Keepers, KeepersAwayError
from splitfit_coordinator.fleet.running import step
from splitfit_coordinator.membership.issuer import Issuer
from splitfit_core.fleet.check_ins import Ask, Reply
from splitfit_core.fleet.seals import Seals, Shares
from splitfit_core.fleet.sweeps import Sweep
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.result import Result
from splitfit_proto.transport.certificates import Holder, Role, new_key
from splitfit_state.database import Database
from splitfit_state.folder import make_private

FLEET = "meters"

_issuer = cache(Issuer.create)


@cache
def identity_of(name: str, role: Role) -> Identity:
    """It has no folder, and signs only."""
    key, issuer = new_key(), _issuer()
    expires = time.time() + 24 * 3600
    certificate = issuer.for_client(Holder(name, role, "0"), key.public_key(), expires)
    return Identity(Path(), "", issuer.certificate, certificate, key)


class LocalKeeper:
    """A link to a keeper in this process."""

    def __init__(self, folder: Path, policy: Policy) -> None:
        self._folder, self._policy = folder, policy
        self.keeper = Keeper(folder, identity_of(folder.name, "agent"), policy)
        self.key, self.fewest = self.keeper.key, self.keeper.fewest
        self.away = False
        self.opened: list[tuple[Sweep, list[str], Shares]] = []
        """Each answer that it gave, with the devices that were named."""

    def restart(self) -> None:
        self.keeper.close()
        self.keeper = Keeper(self._folder, identity_of(self._folder.name, "agent"), self._policy)

    async def check(self, sweep: Sweep, seals: Sequence[Seals]) -> set[str]:
        return self._reached().check(sweep, seals)

    async def open(self, sweep: Sweep, seals: Sequence[Seals]) -> Shares:
        shares = self._reached().open(sweep, seals)
        self.opened.append((sweep, sorted(each.device for each in seals), shares))
        return shares

    def _reached(self) -> Keeper:
        if self.away:
            raise KeepersAwayError("it is away.")
        return self.keeper


class OfflineFleet:
    """Use it in a `with` block, outside any event loop."""

    def __init__(
        self,
        root: Path,
        keepers: int = 1,
        method: type[FleetFit] | None = None,
        keeper_policy: Policy = DEFAULT,
        link: Callable[[Path, Policy], LocalKeeper] = LocalKeeper,
    ) -> None:
        self.root, self.now, self._method = root, 0.0, method
        self.enrolled: set[str] = set()
        self.sources: dict[str, Source] = {}
        self.jobs: dict[str, FleetJob] = {}
        self.journals: dict[str, Database] = {}
        self._devices: dict[str, Device] = {}
        self._exit = ExitStack()
        self._runner = self._exit.enter_context(asyncio.Runner())
        self.pool = Keepers()
        self.keepers = [link(root / f"keeper{n}", keeper_policy) for n in range(keepers)]
        for keeper in self.keepers:
            self._exit.enter_context(self.pool.connected(keeper))
        make_private(root / "coordinator")
        self.fleets = self._started()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()
        self.fleets.close()
        for journal in self.journals.values():
            journal.close()
        for link in self.keepers:
            link.keeper.close()

    def enrol(self, source: Source) -> str:
        name = f"{FLEET}-{len(self.sources):03}"
        self.sources[name] = source
        self.enrolled.add(name)
        return name

    def submit(self, spec: FitSpec, job: str = "job") -> None:
        self.jobs[job] = self.fleets.open(job, "analyst", spec, self.pool.keys())

    def device(self, name: str) -> Device:
        """It starts from its folder, if it is not running."""
        if name not in self._devices:
            make_private(self.root / name)
            journal = self.journals[name] = open_journal(self.root / name)
            self._devices[name] = Device(self.sources[name], identity_of(name, "device"), journal)
        return self._devices[name]

    def stop_device(self, name: str) -> None:
        if self._devices.pop(name, None):
            self.journals.pop(name).close()
            for job in self.jobs:
                self.sources[name].forget(job)

    def restart_coordinator(self) -> None:
        self.fleets.close()
        self.fleets = self._started()
        for job, stopped in self.jobs.items():
            self.jobs[job] = self.fleets.open(job, "analyst", stopped.sweep.spec, ())

    def check_in(self, name: str) -> list[tuple[Ask, Reply]]:
        exchanges = []
        self.fleets.hello(FLEET, name, self.now)
        while (ask := self.fleets.ask(FLEET, name, self.now)) is not None:
            exchanges.append((ask, reply := self.device(name).answer(ask)))
            self.fleets.take(FLEET, name, reply, self.now)
        self.fleets.goodbye(FLEET, name, self.now)
        return exchanges

    def step(self, job: str = "job") -> Result | None:
        """Close the job's sweep, if it is due."""
        return self._runner.run(step(self.jobs[job], self.pool, lambda: self.now))

    def _started(self) -> Fleets:
        folder = self.root / "coordinator"
        return Fleets(folder, lambda _: set(self.enrolled), self.now, self._method)
