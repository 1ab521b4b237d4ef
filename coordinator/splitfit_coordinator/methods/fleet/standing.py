"""Where a fleet's fit stands after a sweep: a model, and the devices that it speaks for."""

from collections.abc import Iterator

from msgspec import Struct

from splitfit_coordinator.linear.outcome import Outcome
from splitfit_core.fleet.sweeps import Census
from splitfit_core.text import counted


class Standing(Struct, frozen=True):
    outcome: Outcome
    """Its status is "deadline" until the fit has ended."""
    ages: dict[str, int]
    """Each covered device, and by how many sweeps its pull is stale."""
    scaled_on: int | None = None

    @property
    def ended(self) -> bool:
        return self.outcome.status != "deadline"


def unheard(census: Census) -> int:
    """At least so many live devices could still join the sum."""
    excused = sum(n for reason, n in census.left_out.items() if reason != "too few newcomers")
    return census.live - len(census.counted) - excused


def unforeseen_warnings(devices: float) -> Iterator[str]:
    if devices:
        yield (
            f"At {counted(int(devices), 'device')}, a column varies that was constant or absent at "
            "those which set the job up. The model does without it, and so has no certificate; "
            "--coverage 1 sets a job up on all live devices."
        )
