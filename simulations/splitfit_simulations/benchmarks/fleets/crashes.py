"""Seeded schedules of kills, repeats and lost replies, on a fleet's real stores and keepers.

    python -m splitfit_simulations.benchmarks.fleets.crashes 1000

Any process may be killed on either side of any commit, and between them. After each sweep, the sum
that the method was given must be that of the pulls behind the counted replies.
"""

import logging
import random
import shutil
import sqlite3
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest import mock

from splitfit_agent.device import answering
from splitfit_agent.masking.sealing import mask
from splitfit_coordinator.fleet.keepers import KeepersAwayError
from splitfit_core.arrays import digest, from_bytes
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.check_ins import Ask, Reply
from splitfit_core.fleet.seals import Seals, Shares
from splitfit_core.fleet.sweeps import Sweep
from splitfit_core.job.sums import Words
from splitfit_simulations.harness.offline_fleet import FLEET, LocalKeeper, OfflineFleet
from splitfit_simulations.harness.scripted_fleet import SPEC, RandomSource, Varied
from splitfit_state.database import Database, StorageError

_SWEEPS = 6
_FIRST_DEVICES, _NEWCOMERS = 8, 5
# Fewer would leave too few of a sum's devices to go on with.
_MOST_LOST = 1
_MOST_CHECK_INS = 3000


class WrongSumError(Exception):
    pass


class _Killed(BaseException):
    """Nothing in the product catches it."""


class _MortalKeeper(LocalKeeper):
    async def open(self, sweep: Sweep, seals: Sequence[Seals]) -> Shares:
        try:
            return await super().open(sweep, seals)
        except (_Killed, StorageError):
            self.restart()
            raise KeepersAwayError("it was killed.") from None


class Schedule:
    def __init__(self, fleet: OfflineFleet, seed: int, faults: Counter[str]) -> None:
        self._fleet, self._random, self._faults = fleet, random.Random(seed), faults
        self._rate = self._random.choice([0.02, 0.05, 0.15])
        self._sources: dict[str, RandomSource] = {}
        self._awake: list[str] = []
        self._lost: set[str] = set()
        self._pulls: dict[bytes, tuple[str, int, list[int]]] = {}
        """By receipt: the device, the sweep, and what it computed before any change or mask."""
        self._asks: list[tuple[str, Ask]] = []
        self._replies: list[tuple[str, Reply]] = []

    def run(self) -> None:
        fleet = self._fleet
        self._enrol(_FIRST_DEVICES)
        fleet.submit(SPEC)
        with self._watching():
            for _ in range(_MOST_CHECK_INS):
                number = fleet.jobs["job"].sweep.number
                if number > 2 and len(self._sources) == _FIRST_DEVICES:
                    self._enrol(_NEWCOMERS)
                fleet.now += 1.0
                self._upset_keepers()
                with self._coordinator_at_risk():
                    self._check_in(self._random.choice(self._awake))
                    self._repeat()
                    if self._random.random() < 0.4:
                        fleet.step()
                if fleet.jobs["job"].sweep.number > number > 1:
                    self._audit(number)
                    if number == _SWEEPS:
                        return
        raise WrongSumError(f"it stalled: {fleet.jobs['job'].status()}")

    def _audit(self, sweep: int) -> None:
        job = self._fleet.jobs["job"]
        tally = from_bytes(job.state.fit, Varied).tally
        assert tally is not None
        counted = [self._pulls[receipt] for receipt in job.store.receipts().values()]
        if tally.census.counted != {device: made for device, made, _ in counted}:
            raise WrongSumError(f"sweep {sweep}: the census is not of the counted replies")
        named = {
            tuple(devices)
            for keeper in self._fleet.keepers
            for opened, devices, _ in keeper.opened
            if opened.number == sweep
        }
        heard = tuple(sorted(device for device, made, _ in counted if made == sweep))
        if len(named) > 1 or (heard and named != {heard}) or (tally.overflowed and heard):
            raise WrongSumError(f"sweep {sweep}: it counted {heard}, and opened {named}")
        if tally.overflowed:
            self._faults["a sum overflows"] += 1
            return
        expected = [sum(pull[at] for *_, pull in counted) for at in range(5)]
        expected.append(sum(pull[5] for _, made, pull in counted if made == sweep))
        found = [*tally.sums["wide"], *tally.sums["narrow"], tally.sums["loss"]]
        if found != expected:
            raise WrongSumError(f"sweep {sweep}: the sum is {found}, and should be {expected}")

    def _enrol(self, count: int) -> None:
        for _ in range(count):
            source = RandomSource(self._random.getrandbits(32))
            source.overflows_in = {n for n in range(2, _SWEEPS) if self._random.random() < 0.005}
            self._awake.append(name := self._fleet.enrol(source))
            self._sources[name] = source

    def _check_in(self, name: str) -> None:
        fleet = self._fleet
        self._upset_device(name)
        fleet.fleets.hello(FLEET, name, fleet.now)
        if (ask := fleet.fleets.ask(FLEET, name, fleet.now)) is not None:
            self._asks.append((name, ask))
            if not self._happens("a request is lost"):
                self._answer(name, ask)
        fleet.fleets.goodbye(FLEET, name, fleet.now)

    def _answer(self, name: str, ask: Ask) -> None:
        try:
            reply = self._fleet.device(name).answer(ask)
        except _Killed:
            self._fleet.stop_device(name)
            return
        if reply.excuse and reply.excuse.reason == "lost its pull" and name not in self._lost:
            current = ask.sweep.number == self._fleet.jobs["job"].sweep.number
            if current:
                raise WrongSumError(f"{name} lost its pull in a mere crash")
        self._replies.append((name, reply))
        if not self._happens("a reply is lost"):
            self._fleet.fleets.take(FLEET, name, reply, self._fleet.now)

    def _repeat(self) -> None:
        """Mostly of the open sweep, and now and then of an earlier one."""
        if self._replies and self._happens("a reply comes late, or again"):
            name, reply = self._random.choice(self._replies[-15:])
            self._fleet.fleets.take(FLEET, name, reply, self._fleet.now)
        if self._asks and self._happens("a request comes late, or again"):
            self._answer(*self._random.choice(self._asks[-15:]))

    def _upset_device(self, name: str) -> None:
        folder, copy = self._fleet.root / name, self._fleet.root / f"copy of {name}"
        if self._happens("a device is killed at rest"):
            self._fleet.stop_device(name)
            if folder.exists() and not copy.exists():
                shutil.copytree(folder, copy)
        if len(self._lost | {name}) > _MOST_LOST:
            return
        if copy.exists() and self._happens("a device is restored from a copy"):
            self._replace(name, copy)
        elif self._happens("a device loses its records", 0.05):
            self._replace(name, None)
        elif self._happens("a device leaves for good", 0.05):
            self._awake.remove(name)
            self._lost.add(name)

    def _replace(self, name: str, copy: Path | None) -> None:
        self._fleet.stop_device(name)
        self._lost.add(name)
        shutil.rmtree(self._fleet.root / name, ignore_errors=True)
        if copy is not None:
            shutil.copytree(copy, self._fleet.root / name)

    def _upset_keepers(self) -> None:
        keeper = self._random.choice(self._fleet.keepers)
        if keeper.away:
            keeper.away = self._random.random() < 0.7
        elif self._happens("a keeper is killed at rest, and stays away", 0.5):
            keeper.restart()
            keeper.away = True

    @contextmanager
    def _coordinator_at_risk(self) -> Iterator[None]:
        try:
            # After a full disk it goes on with what it has in memory.
            with suppress(StorageError):
                yield
            if self._happens("the coordinator is killed at rest", 0.2):
                raise _Killed
        except _Killed:
            # One that is killed writes nothing as it goes.
            with mock.patch.object(self._fleet.fleets.attendance, "_write"):
                self._fleet.restart_coordinator()

    @contextmanager
    def _watching(self) -> Iterator[None]:
        transaction = Database.transaction

        @contextmanager
        def at_risk(database: Database, *, write: bool = True) -> Iterator[sqlite3.Connection]:
            inner, changes = database._connection.in_transaction, database._connection.total_changes
            with transaction(database, write=write) as connection:
                yield connection
                owner = _owner(database)
                commits = not inner and connection.total_changes > changes
                if commits and self._happens(f"{owner} is killed before a commit"):
                    raise _Killed
                if commits and self._happens(f"the disk of {owner} is full", 0.1):
                    raise sqlite3.OperationalError("database or disk is full")
            if commits and self._happens(f"{owner} is killed after a commit"):
                raise _Killed

        def recording(sweep: Sweep, *rest: Any) -> tuple[Words, Seals]:
            masked, seals = mask(sweep, *rest)
            pull = self._sources[seals.device].latest
            self._pulls[digest(masked)] = seals.device, sweep.number, pull
            return masked, seals

        with (
            mock.patch.object(Database, "transaction", at_risk),
            mock.patch.object(answering, "mask", recording),
        ):
            yield

    def _happens(self, fault: str, odds: float = 1.0) -> bool:
        if happens := self._random.random() < self._rate * odds:
            self._faults[fault] += 1
        return happens


def _owner(database: Database) -> str:
    folder = database.path.parent.name
    if folder.startswith(FLEET):
        return "a device"
    return "a keeper" if folder.startswith("keeper") else "the coordinator"


def try_schedules(seeds: range) -> tuple[dict[int, str], Counter[str]]:
    """What went wrong, by seed, and the faults met."""
    wrong, faults = {}, Counter[str]()
    # A kill loses nothing that the system has been given, so no real disk is needed.
    in_memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
    for seed in seeds:
        with (
            tempfile.TemporaryDirectory(dir=in_memory) as root,
            OfflineFleet(Path(root), 1 + seed % 3, Varied, link=_MortalKeeper) as fleet,
        ):
            try:
                Schedule(fleet, seed, faults).run()
            except (WrongSumError, SplitfitError) as error:
                wrong[seed] = str(error)
    return wrong, faults


def main(schedules: int) -> int:
    logging.disable(logging.WARNING)
    wrong, faults = try_schedules(range(schedules))
    for fault, count in sorted(faults.items()):
        print(f"{count:9,}  {fault}")
    print(f"{schedules - len(wrong):,} of {schedules:,} schedules counted each pull exactly once.")
    for seed, why in wrong.items():
        print(f"seed {seed}: {why}")
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
