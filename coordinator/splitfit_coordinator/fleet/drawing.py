"""Which devices a sweep asks, if it draws them. No I/O and no clock."""

from collections import Counter
from collections.abc import Iterable, Set

from msgspec.structs import replace

from splitfit_core.fleet.sweeps import Sweep

# One broken check-in may be bad luck. A device that the work itself kills would come for ever.
_CHANCES = 2


class Draw:
    """It is not stored: after a restart, the same live devices draw the same lots."""

    def __init__(self, sweep: Sweep, heard: Iterable[str], live: Set[str]) -> None:
        self._sweep, self._asked = sweep, Counter[str]()
        self._drawn = set(heard)
        self.extend(live, sweep.plan.draws - len(self._drawn))

    def includes(self, device: str) -> bool:
        """If the live devices were too few for the draw, any that comes may fill a place."""
        return device in self._drawn or len(self._drawn) < self._sweep.plan.draws

    def asked(self, device: str) -> None:
        self._drawn.add(device)
        self._asked[device] += 1

    def hoped_for(self, live: Set[str]) -> set[str]:
        return {device for device in self._drawn & live if self._asked[device] <= _CHANCES}

    def extend(self, live: Set[str], count: int) -> bool:
        """By up to `count` of the live devices. False if there are no more."""
        terms, others = self._sweep.spec.training, tuple(live - self._drawn)
        assert terms is not None
        if count < 1 or not others:
            return False
        self._drawn.update(replace(terms, sample=count).sampled(others, self._sweep.number))
        return True
