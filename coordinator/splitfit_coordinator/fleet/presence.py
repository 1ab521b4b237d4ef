"""Which devices of a fleet are live. No I/O: the time is passed in.

Silence is measured on two clocks, and a device has gone only when it is overdue on both. One counts
seconds. The other counts the fleet's laps, so it slows when all the devices do, as when they have
work, and stops while none can get through.
"""

from collections.abc import Collection

from msgspec import Struct

PATIENCE = 5
"""Usual intervals of silence, after which a device has gone."""

_KEPT_INTERVALS = 6
# A lap is about two visits from each device, so a loop over them comes round in half a lap.
_SHORTEST_LAPS = 0.5
# Of the fleet's usual intervals. A device that has hardly been seen is probably a slow one.
_SLOW_QUANTILE = 0.9

Interval = tuple[float, float]
"""In seconds, and in laps."""


class Habits(Struct, array_like=True):
    """All that is known of one device's comings and goings."""

    heard: float
    lap: int
    visits: int = 0
    intervals: tuple[Interval, ...] = ()
    usual: Interval = (0.0, 0.0)
    told: float = 0.0
    """The seconds that it was told to wait, if it is one that stays and does as it is told."""
    model: str = ""
    """The digest of the model that it holds."""
    checked_in: float = 0.0
    """When it last did, by the wall clock. `heard` may be by one that skips downtime."""


class Presence:
    def __init__(self, devices: dict[str, Habits] | None = None) -> None:
        self.devices = devices or {}
        self._lap = max((each.lap for each in self.devices.values()), default=0)
        self._last_heard = max((each.heard for each in self.devices.values()), default=0.0)
        self._in_lap: set[str] = set()
        self._repeats = 0

    def arrive(self, device: str, now: float) -> Habits:
        """Once for each check-in."""
        habits = self._habits(device, now)
        if habits.visits:
            latest = now - habits.heard, float(self._lap - habits.lap)
            habits.intervals = (*habits.intervals, latest)[-_KEPT_INTERVALS:]
            seconds, laps = zip(*habits.intervals, strict=True)
            habits.usual = _usual(seconds), sum(laps) / len(laps)
        habits.visits += 1
        self._repeats += device in self._in_lap
        self._in_lap.add(device)
        if self._repeats >= len(self._in_lap):
            self._lap, self._in_lap, self._repeats = self._lap + 1, set(), 0
        return self.hear(device, now)

    def hear(self, device: str, now: float) -> Habits:
        """Any later sign of life within a check-in."""
        habits = self._habits(device, now)
        habits.heard, habits.lap, self._last_heard = now, self._lap, now
        return habits

    def live(self, enrolled: Collection[str], now: float, patience: float = PATIENCE) -> set[str]:
        """Those worth waiting for. One that has never come is expected from the first asking."""
        return self._live(enrolled, now, patience, quiet=0.0)

    def shown_live(self, enrolled: Collection[str], now: float) -> set[str]:
        """For an operator, who must be told when the whole fleet has fallen silent."""
        return self._live(enrolled, now, PATIENCE, quiet=now - self._last_heard)

    def growing(self, live: Collection[str]) -> bool:
        """Most have come once at most, so the next to come may well be a stranger."""
        return 2 * sum(self.devices[device].visits < 2 for device in live) > len(live)

    def _live(
        self, enrolled: Collection[str], now: float, patience: float, quiet: float
    ) -> set[str]:
        fleet = {device: self._habits(device, now) for device in enrolled}
        usual = sorted(habits.usual for habits in fleet.values() if habits.intervals)
        if not usual:
            return set(fleet)
        slow, live = usual[int(_SLOW_QUANTILE * len(usual))], set()
        for device, habits in fleet.items():
            seconds, laps = habits.usual if len(habits.intervals) > 1 else max(habits.usual, slow)
            seconds = patience * max(seconds, habits.told)
            lapped = self._lap - habits.lap > patience * max(laps, _SHORTEST_LAPS)
            if now - habits.heard <= seconds or not (lapped or quiet > seconds):
                live.add(device)
        return live

    def _habits(self, device: str, now: float) -> Habits:
        if (habits := self.devices.get(device)) is None:
            habits = self.devices[device] = Habits(now, self._lap)
        return habits


def _usual(intervals: Collection[float]) -> float:
    """The longest but one: neither a burst of retries nor one long sleep sets it."""
    return sorted(intervals)[-2 if len(intervals) > 3 else -1]
