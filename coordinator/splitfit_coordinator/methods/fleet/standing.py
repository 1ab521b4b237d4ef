"""Where a fleet's fit stands after a sweep: a model, and the devices that it speaks for."""

from collections.abc import Iterator

from msgspec import Struct

from splitfit_coordinator.linear.outcome import Outcome
from splitfit_core.arrays import Arrays
from splitfit_core.columns.clearance import MERGED
from splitfit_core.fleet.sweeps import Census
from splitfit_core.text import counted


class Standing(Struct, frozen=True):
    outcome: Outcome
    """Its status is "deadline" until the fit has ended."""
    ages: dict[str, int]
    """Each covered device, and by how many sweeps its pull is stale."""
    scaled_on: frozenset[str] = frozenset()
    """The devices whose rows set the columns' scales."""

    @staticmethod
    def exact(outcome: Outcome, census: Census) -> "Standing":
        """From the sum of products, which does not go stale."""
        return Standing(outcome, dict.fromkeys(census.counted, 0), frozenset(census.counted))

    @property
    def ended(self) -> bool:
        return self.outcome.status != "deadline"


def unheard(census: Census) -> int:
    """At least so many live devices could still join the sum."""
    excused = sum(n for reason, n in census.left_out.items() if reason != "too few newcomers")
    return census.live - len(census.counted) - excused


def set_up_warnings(sums: Arrays) -> Iterator[str]:
    """Of what the covered devices hold, and those that set the job up did not."""
    if devices := int(sums["unforeseen"]):
        yield (
            f"At {counted(devices, 'device')}, a column varies that was constant or absent at "
            "those which set the job up. The model does without it, and so has no certificate; "
            "--coverage 1 sets a job up on all live devices."
        )
    if devices := round(float(sums["rows_unnamed"]) % 1 / MERGED):
        yield (
            f"At {counted(devices, 'device')}, rows with a level or class that the model lacks are "
            'too few to leave out, by the rule "min_level_rows". They count as a common one.'
        )
