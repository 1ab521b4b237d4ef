"""Finds the values of given ranks on a grid, from pooled counts of the rows below chosen points.

A histogram would open the count of every step, and so the extremes. This opens only counts on the
way to each rank.
"""

import math

import numpy as np
from msgspec import Struct

from splitfit_core.arrays import Array

PROBES = 3
"""For each rank in a round, which so cuts its range to a quarter."""


def step_for(mean: float, deviation: float) -> float:
    """A power of ten, from a hundredth to a tenth of the deviation."""
    # Under that, float64 could not tell one step from the next.
    least = max(abs(mean) * 1e-12, 1e-40)
    return 10.0 ** math.floor(math.log10(max(deviation / 10, least)))


class Search(Struct):
    """The arrays have one shape. The value of each rank rounds to from `low` to `high` steps."""

    ranks: Array
    """From 1. A rank of 0 is not sought."""
    steps: Array
    low: Array
    high: Array

    @staticmethod
    def begin(ranks: Array, rows: Array, means: Array, deviations: Array, steps: Array) -> "Search":
        """Cantelli's inequality bounds each rank by the mean and the deviation."""
        rank = np.maximum(ranks, 1)
        above = np.maximum(rows - rank, 0)
        low = np.floor((means - deviations * np.sqrt(above / rank)) / steps)
        high = np.ceil((means + deviations * np.sqrt((rank - 1) / (above + 1))) / steps)
        return Search(ranks, steps + 0 * ranks, low, np.where(ranks > 0, high, low))

    @property
    def done(self) -> bool:
        return bool((self.low >= self.high).all())

    @property
    def values(self) -> Array:
        return self.low * self.steps

    def edges(self) -> Array:
        """With one more axis. They lie between steps, and below every row if nothing is sought."""
        edges = (self._probes() + 0.5) * self.steps[..., None]
        return np.where((self.low < self.high)[..., None], edges, -np.inf)

    def narrow(self, below: Array) -> None:
        """By the rows below each of `edges`."""
        probes, sought = self._probes(), (self.low < self.high)[..., None]
        reached = below >= self.ranks[..., None]
        self.high = np.where(sought & reached, probes, self.high[..., None]).min(axis=-1)
        self.low = np.where(sought & ~reached, probes + 1, self.low[..., None]).max(axis=-1)

    def refine(self, chosen: Array) -> None:
        """Makes those steps ten times finer."""
        chosen = np.logical_and(chosen, self.ranks)
        self.steps = np.where(chosen, self.steps / 10, self.steps)
        self.low = np.where(chosen, 10 * self.low - 5, self.low)
        self.high = np.where(chosen, 10 * self.high + 5, self.high)

    def _probes(self) -> Array:
        shares = np.arange(1, PROBES + 1) / (PROBES + 1)
        return self.low[..., None] + np.floor((self.high - self.low)[..., None] * shares)
