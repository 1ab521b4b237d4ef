"""The area under the ROC curve: the chance that an event outranks a non-event, ties halved."""

import numpy as np
from msgspec import Struct, field

from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.sums import Field, fixed128
from splitfit_core.results.evaluation import SCORE_KEYS

_BINS_A_ROUND = 2**13
_FEWEST_PARTS = 4


class ExactAuc(Struct):
    """Splits each range of scores that holds both classes, until it is one score."""

    pairs: float
    weight: float
    starts: Array = field(default_factory=lambda: np.zeros(1))
    width: int = SCORE_KEYS
    ordered: float = 0.0
    """The weight of the pairs that are known to be in the right order."""

    @property
    def done(self) -> bool:
        return self.width == 1 or not len(self.starts)

    @property
    def value(self) -> float:
        return min(self.ordered / self.pairs, 1.0)

    def asked(self) -> tuple[Arrays, list[Field]]:
        parts = 1 << max(_BINS_A_ROUND // len(self.starts), _FEWEST_PARTS).bit_length() - 1
        shape = 2, len(self.starts), min(parts, self.width)
        arrays = {"starts": self.starts, "width": np.array(float(self.width))}
        return arrays, [fixed128("scores", *shape, scale=self.weight)]

    def advance(self, sums: Arrays) -> None:
        others, events = sums["scores"]
        self.width //= events.shape[1]
        self.ordered += float(np.sum(events * (others.cumsum(axis=1) - others)))
        if self.width == 1:
            self.ordered += float(np.sum(events * others)) / 2
        ranges, parts = np.nonzero((events > 0) & (others > 0))
        self.starts = self.starts[ranges] + parts * self.width


def rank_line(quantiles: Array, shares: Array) -> Arrays:
    """Quantiles that are tied get the middle of their shares, as tied rows get their mean rank."""
    distinct, places = np.unique(quantiles, return_inverse=True)
    return {"quantiles": distinct, "shares": np.bincount(places, shares) / np.bincount(places)}


def from_ranks(rank_sums: Array, events: float, weight: float) -> float:
    """Mann and Whitney's identity, with ranks as shares of all rows."""
    of_others, of_events = rank_sums / [weight - events, events]
    return float(np.clip(0.5 + of_events - of_others, 0.0, 1.0))
