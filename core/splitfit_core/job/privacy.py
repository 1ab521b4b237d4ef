"""Differential privacy: what is public, how much noise each reply gets, and what that costs.

Every reply is a sum of one term a row, each of length at most 1, plus Gaussian noise. Such
releases compose exactly: their precisions, 1/σ², add, and the total is one Gaussian mechanism.
The noise that is drawn is discrete, and wide enough to hide no less (docs/privacy.md).
"""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Annotated, Any

from msgspec import Struct

from splitfit_core.calculus.accounting import sigma_for
from splitfit_core.calculus.costs import ORDERS, Cost
from splitfit_core.errors import InputError
from splitfit_core.job.declaration import Option, Range, check_ranges

if TYPE_CHECKING:
    from splitfit_core.job.sums import Layout

DEFAULT_ROUNDS = 30
SET_UP_ROUNDS = 3
MOST_COLUMNS = 1024
_SET_UP_SHARES = {"noisy_moments": 0.1, "noisy_gram": 0.1}
STEPS = (*_SET_UP_SHARES, "noisy_gradient")
# Of a network's precision. At ε = 3 its count of rows is then good to about 15.
_COUNT_SHARE = 0.01

MOVE_SENSITIVITY = 2
"""In clips. With other rows, or one row more, a device's move could be the opposite one."""

KEPT_OF_A_CLIP, TALLY = 0.99, 0.125
"""In clips: the longest gradient or move, and one more entry that counts it, since no error may say
that training failed. Together they are shorter than 1 by far more than any rounding."""


class Bound(Struct, frozen=True, omit_defaults=True):
    """What the analyst knows of a column without the data: its range, or else its levels."""

    name: str
    low: float = 0.0
    high: float = 0.0
    levels: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.levels and not 1e-30 < self.high - self.low < 1e30:
            raise InputError(f'the range of "{self.name}" must go from a number to a higher one.')


_EPSILONS = Range("from 1e-6 to 1e6", lambda x: 1e-6 <= x <= 1e6)
_DELTAS = Range("from 1e-12 to below 1", lambda x: 1e-12 <= x < 1)
_SHARES = Range("a share from 0 to 1", lambda x: 0 <= x <= 1)
_Bounds = str | PathLike[str] | Mapping[str, Any] | None


class Privacy(Struct, frozen=True):
    epsilon: Annotated[
        float, Option("Fit with row-level differential privacy.", _EPSILONS, takes=float | None)
    ]
    delta: Annotated[float, Option("The δ that goes with --epsilon.", _DELTAS, default=1e-6)]
    bounds: Annotated[
        tuple[Bound, ...],
        Option("Public ranges and levels, for --epsilon.", metavar="FILE", takes=_Bounds),
    ]
    honest: Annotated[float, Option("The share of sites trusted to add their noise.", _SHARES)] = (
        0.5
    )
    """They must keep it secret too."""

    def __post_init__(self) -> None:
        check_ranges(self)
        if len({bound.name for bound in self.bounds}) < len(self.bounds):
            raise InputError("a column has its bounds given twice.")

    def precision(self) -> float:
        """1/σ² of the one Gaussian mechanism that meets ε and δ."""
        return sigma_for(self.epsilon, self.delta) ** -2

    def count_precision(self) -> float:
        """That of a private network's count of rows."""
        return _COUNT_SHARE * self.precision()


def share_of(step: str, rounds: int) -> float:
    """The share of a job's precision that one reply spends."""
    if step in _SET_UP_SHARES:
        return _SET_UP_SHARES[step]
    return (1 - sum(_SET_UP_SHARES.values())) / (rounds - SET_UP_ROUNDS)


def reply_of(numbers: int) -> "Layout":
    """Its steps are finer than the lattice of the noise, so sums over sites are exact."""
    # Every command reads the options here, and some need no NumPy.
    from splitfit_core.job.sums import Layout, fixed128

    return Layout((fixed128("noisy", numbers, scale=2.0**16),))


def count_reply() -> "Layout":
    """Beside the count are the site's accounts, since a coordinator has no Opacus."""
    from splitfit_core.job.sums import Layout, fixed512

    scalars = map(fixed512, ("noisy", "noise_multiplier"))
    return Layout((*scalars, fixed512("divergences", len(ORDERS))))


def training_reply(parameters: int, *, on_a_fleet: bool) -> "Layout":
    """For a round of a private network: the parameters, and then the tally."""
    from splitfit_core.job.sums import Layout, fixed64

    return reply_of(parameters + 1) if on_a_fleet else Layout((fixed64("noisy", parameters + 1),))


def epsilon_of(precision: float, delta: float) -> float:
    return Cost(precision).epsilon(delta)
