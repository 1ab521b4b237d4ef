"""Quartiles as R's quantile() interpolates them, for each column of numbers and each group."""

import numpy as np
from msgspec import Struct

from splitfit_core.arrays import Array
from splitfit_core.numerics.order_statistics import Search, step_for

_SHARES = np.array([0.25, 0.5, 0.75])
# An outlier inflates the deviation, and so the first step. These go down a millionfold.
_MOST_REFINEMENTS = 6
_FEWEST_STEPS_ACROSS = 5


class Quartiles(Struct):
    """Its arrays run over columns, groups, quartiles and the two rows that each lies between."""

    search: Search
    fractions: Array
    whole: Array
    """1 for a column of whole numbers."""
    refinements: int = 0

    @staticmethod
    def begin(rows: Array, means: Array, deviations: Array, whole: Array) -> "Quartiles":
        """The last group is all rows. One with no `rows` gets no quartiles."""
        steps = np.array(list(map(step_for, means[:, -1], deviations[:, -1])))
        places = np.maximum(rows - 1, 0)[..., None] * _SHARES + 1
        ranks = np.stack([np.floor(places), np.ceil(places)], -1) * (rows > 0)[..., None, None]
        known = (each[..., None, None] for each in (rows, means, deviations, steps[:, None]))
        return Quartiles(Search.begin(ranks, *known), places % 1, whole)

    def advance(self, below: Array) -> None:
        self.search.narrow(below)
        if self.search.done and self.refinements < _MOST_REFINEMENTS:
            values, steps = self.values(), self.steps()
            widest = (values[..., 2] - values[..., 0]).max(axis=1)
            coarse = (widest < _FEWEST_STEPS_ACROSS * steps) & ((steps > 1.5) | (self.whole == 0))
            coarse &= steps > 1e-12 * np.abs(values).max(axis=(1, 2))
            self.search.refine(coarse[:, None, None, None])
            self.refinements += 1

    def steps(self) -> Array:
        return np.asarray(self.search.steps.min(axis=(1, 2, 3)))

    def values(self) -> Array:
        lower, upper = np.moveaxis(self.search.values, -1, 0)
        return np.asarray(lower + self.fractions * (upper - lower))

    def of(self, column: int, group: int) -> tuple[float, float, float] | None:
        if not self.search.ranks[column, group].any():
            return None
        first, median, third = (float(f"{each:.15g}") for each in self.values()[column, group])
        return first, median, third
