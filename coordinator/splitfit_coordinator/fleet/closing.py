"""When a sweep closes, and whose replies its sum then holds. No I/O and no clock."""

import math
from collections.abc import Collection, Mapping, Set
from typing import NamedTuple

from splitfit_core.fleet.sweeps import FEWEST_DEVICES


class Turnout(NamedTuple):
    answered: int
    needed: int
    awaited: Set[str]
    """Live devices that may yet answer."""

    @property
    def enough(self) -> bool:
        return self.answered >= self.needed


class Offer(NamedTuple):
    """What a device has signed about its reply."""

    whole: bool = True
    """Otherwise it is the change from a counted pull."""
    fewest: int = FEWEST_DEVICES
    """The smallest sum that it may be in."""


def turnout(
    coverage: float, live: Set[str], answered: Collection[str], not_awaited: Collection[str] = ()
) -> Turnout:
    """`not_awaited` have excused themselves, or are not asked."""
    awaited = {device for device in live if device not in answered and device not in not_awaited}
    # In floating point 0.7 of 10 devices is a little over 7.
    needed = math.ceil(round(coverage * (len(answered) + len(awaited)), 6))
    return Turnout(len(answered), needed, awaited)


def choose_set(offers: Mapping[str, Offer], fresh: bool, fewest: int = FEWEST_DEVICES) -> list[str]:
    """The largest set that may be opened, which may be empty. `fewest` is the keepers' limit."""
    least = {device: max(offer.fewest, fewest) for device, offer in offers.items()}
    # The others' changes may all be zero, so newcomers must hide one another.
    newcomers = _crowd({device: least[device] for device in offers if offers[device].whole})
    if fresh:
        return sorted(newcomers)
    members = {device: least[device] for device in offers if not offers[device].whole}
    return sorted(_crowd(members | {device: least[device] for device in newcomers}))


def _crowd(least: Mapping[str, int]) -> list[str]:
    """The most devices that are, together, as many as each of them demands."""
    devices = sorted(least, key=least.__getitem__)
    while devices and least[devices[-1]] > len(devices):
        devices.pop()
    return devices
