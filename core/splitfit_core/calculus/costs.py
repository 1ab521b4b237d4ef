"""What releases cost in privacy, in a form that adds up.

Gaussian releases are one Gaussian mechanism, whose ε is exact. A release on a hidden sample is not,
so it is held as its Rényi divergences (Mironov 2017), and a total that has any is judged by those.
"""

import math
from itertools import zip_longest
from typing import Self

from msgspec import Struct

from splitfit_core.calculus.accounting import epsilon_for

ORDERS = (1.2, 1.5, 1.8, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5, *range(2, 64), 128, 256, 512, 1024)
"""Ledgers store divergences at these, so they may never change."""


class Cost(Struct, frozen=True):
    precision: float = 0.0
    """1/σ² of the Gaussian releases, at sensitivity 1."""
    divergences: tuple[float, ...] = ()
    """Of the other releases, at each of `ORDERS`."""

    def __add__(self, other: Self) -> "Cost":
        pairs = zip_longest(self.divergences, other.divergences, fillvalue=0.0)
        return Cost(self.precision + other.precision, tuple(map(sum, pairs)))

    def __mul__(self, times: float) -> "Cost":
        divergences = tuple(times * each for each in self.divergences) if times else ()
        return Cost(times * self.precision, divergences)

    def __bool__(self) -> bool:
        return bool(self.precision or self.divergences)

    def at_least(self, other: Self) -> "Cost":
        pairs = zip_longest(self.divergences, other.divergences, fillvalue=0.0)
        return Cost(max(self.precision, other.precision), tuple(map(max, pairs)))

    def epsilon(self, delta: float) -> float:
        if not self.divergences:
            return epsilon_for(self.precision**-0.5, delta) if self.precision else 0.0
        # Opacus's conversion, which is that of Balle, Barthe, Gaboardi, Hsu and Sato (2020).
        bounds = (
            divergence
            + order * self.precision / 2
            + math.log1p(-1 / order)
            - math.log(delta * order) / (order - 1)
            for order, divergence in zip(ORDERS, self.divergences, strict=True)
        )
        return max(min(bounds), 0.0)
