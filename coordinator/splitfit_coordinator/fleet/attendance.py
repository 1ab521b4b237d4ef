"""The presence of every fleet, kept across restarts, and when each device should come back."""

import logging
import random
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Set
from pathlib import Path
from typing import NamedTuple

import msgspec

from splitfit_coordinator.fleet.presence import PATIENCE, Habits, Presence
from splitfit_state.database import Database, StorageError

log = logging.getLogger(__name__)

FILE_NAME = "presence.sqlite"

_MIGRATIONS = [
    [
        """CREATE TABLE habits (
            fleet TEXT NOT NULL, device TEXT NOT NULL, habits BLOB NOT NULL,
            PRIMARY KEY (fleet, device)
        ) WITHOUT ROWID"""
    ]
]

# Habits are estimates, so a crash may lose the latest, and an idle check-in waits for no disk.
_WRITE_SECONDS = 2.0
# After downtime, devices that were backing off need this long, at most, to find the way back.
_LONGEST_GRACE = 60.0
_JITTER = 0.25


class _Pace(NamedTuple):
    shortest: float
    """Seconds between one device's check-ins."""
    rate: float
    """Check-ins a second, over the whole fleet."""


_IDLE, _AT_WORK = _Pace(5.0, 20.0), _Pace(0.5, 100.0)

Enrolled = Callable[[str], Set[str]]
"""A fleet's devices that are in good standing."""


class Roll(NamedTuple):
    """A fleet at one moment."""

    enrolled: Set[str]
    live: set[str]
    growing: bool


class Attendance:
    """Threads may share it. A process that only reads may open it beside the coordinator."""

    def __init__(self, folder: Path, enrolled: Enrolled, now: float) -> None:
        self._database, self._enrolled = Database(folder / FILE_NAME, _MIGRATIONS), enrolled
        self._lock = threading.Lock()
        stored: dict[str, dict[str, Habits]] = defaultdict(dict)
        for fleet, device, data in self._database.select("SELECT * FROM habits"):
            stored[fleet][device] = msgspec.msgpack.decode(data, type=Habits)
        self._fleets = defaultdict(Presence, {name: Presence(stored[name]) for name in stored})
        self._live_counts: dict[str, int] = {}
        self._unwritten: set[tuple[str, str]] = set()

        # The clock goes on from the last check-in, so downtime is nobody's silence.
        everyone = [habits for devices in stored.values() for habits in devices.values()]
        self._started = self._latest = max((each.heard for each in everyone), default=0.0)
        self._written, self._offset = self._started, now - self._started
        downtime = now - max((each.checked_in for each in everyone), default=now)
        self._grace = min(downtime, _LONGEST_GRACE)

    def arrive(self, fleet: str, device: str, now: float, model: str, stays: bool) -> None:
        with self._lock:
            habits = self._fleets[fleet].arrive(device, self._clock(now))
            news = habits.model != model
            habits.model, habits.checked_in = model, now
            habits.told = max(habits.told, _IDLE.shortest) if stays else 0.0
            self._unwritten.add((fleet, device))
            if news:  # It may be the last check-in for hours, and the operator is watching for it.
                self._write()

    def hear(self, fleet: str, device: str, now: float) -> None:
        with self._lock:
            self._fleets[fleet].hear(device, self._clock(now))

    def leave(self, fleet: str, device: str, now: float, at_work: bool) -> float:
        """The seconds until it should come back."""
        pace = _AT_WORK if at_work else _IDLE
        with self._lock:
            presence, clock = self._fleets[fleet], self._clock(now)
            size = (at_work and self._live_counts.get(fleet)) or len(presence.devices)
            wait = max(pace.shortest, size / pace.rate)
            habits = presence.hear(device, clock)
            # However quick the pace, a device must have the time to restart.
            habits.told = habits.told and max(wait, _IDLE.shortest)
            self._unwritten.add((fleet, device))
            if clock - self._written >= _WRITE_SECONDS:
                self._write()
        return wait * random.uniform(1 - _JITTER, 1 + _JITTER)

    def roll(self, fleet: str, now: float, patience: float = PATIENCE) -> Roll:
        """This takes time in proportion to the fleet, so it is not for each check-in."""
        enrolled = self._enrolled(fleet)
        with self._lock:
            presence, clock = self._fleets[fleet], self._clock(now)
            judged = self._started if clock < self._started + self._grace else clock
            live = presence.live(enrolled, judged, patience)
            self._live_counts[fleet] = len(live)
            return Roll(enrolled, live, presence.growing(live))

    def any_stays(self, fleet: str, devices: Collection[str]) -> bool:
        with self._lock:
            return any(self._fleets[fleet].devices[device].told for device in devices)

    def listing(self, fleet: str, now: float) -> dict[str, tuple[bool, Habits]]:
        """Each device that is enrolled or was ever seen, whether it is live, and its habits."""
        enrolled = self._enrolled(fleet)
        with self._lock:
            presence = self._fleets[fleet]
            live = presence.shown_live(enrolled, self._clock(now))
            return {device: (device in live, each) for device, each in presence.devices.items()}

    def close(self) -> None:
        with self._lock:
            self._write()
            self._database.close()

    def _clock(self, now: float) -> float:
        """It never goes back, even if the wall clock is set back."""
        if now - self._offset < self._latest - _LONGEST_GRACE:
            self._offset = now - self._latest
        self._latest = max(self._latest, now - self._offset)
        return self._latest

    def _write(self) -> None:
        self._written = self._latest
        if not self._unwritten:
            return
        rows = (
            (fleet, device, msgspec.msgpack.encode(self._fleets[fleet].devices[device]))
            for fleet, device in self._unwritten
        )
        try:
            with self._database.transaction() as connection:
                connection.executemany("REPLACE INTO habits VALUES (?, ?, ?)", rows)
        except StorageError as error:
            log.warning("the devices' check-ins are held until they can be stored: %s", error)
        else:
            self._unwritten.clear()
