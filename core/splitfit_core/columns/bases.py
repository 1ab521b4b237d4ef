"""The columns that R's poly() and ns() make of one number."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from splitfit_core.arrays import Array
from splitfit_core.errors import InputError

MOST_COLUMNS = {"poly": 10, "raw": 20, "ns": 101}
MOST_GRID_POINTS = 500
"""Of the counts that place a spline's knots."""
# Sums of powers have 16 digits, so a polynomial with less than this of its square left has none.
_ROUNDING = 1e-13


class Basis(Struct, frozen=True, omit_defaults=True):
    """What is not given comes from the pooled rows, and is empty until then."""

    kind: Literal["poly", "raw", "ns"]
    size: int
    knots: tuple[float, ...] = ()
    boundary: tuple[float, ...] = ()
    """R's Boundary.knots."""
    alpha: tuple[float, ...] = ()
    norm2: tuple[float, ...] = ()
    """With `alpha`, the `coefs` of R's poly()."""

    def __post_init__(self) -> None:
        if not 1 <= self.size <= (most := MOST_COLUMNS[self.kind]):
            function = "ns()" if self.kind == "ns" else "poly()"
            raise InputError(f"{function} may have from 1 to {most} columns, and not {self.size}.")
        ordered = [*self.boundary[:1], *self.knots, *self.boundary[1:]]
        if len(self.boundary) not in (0, 2) or not (np.diff(ordered) > 0).all():
            raise InputError(
                "the knots of ns() must all differ, and lie between two Boundary.knots."
            )

    @property
    def is_settled(self) -> bool:
        if self.kind == "ns":
            return bool(self.boundary) and len(self.knots) == self.size - 1
        return self.kind == "raw" or (len(self.alpha), len(self.norm2)) == (
            self.size,
            self.size + 2,
        )

    def values(self, x: Array) -> Array:
        """A row for each number. Unsettled, it gives plain powers, or a spline's line."""
        if self.kind == "ns" and not self.is_settled:
            return np.outer(x, np.arange(self.size) == 0)
        if self.kind == "raw" or not self.is_settled:
            return np.power.outer(x, np.arange(1, self.size + 1))
        if self.kind == "poly":
            return _orthogonal_polynomials(x, self.alpha, self.norm2)
        return _natural_splines(x, self.knots, self.boundary)

    def orthogonal_over(
        self, powers: Sequence[float], centre: float, unit: float
    ) -> "Basis | None":
        """From the sums of ((x − centre)/unit)^k, up to twice the degree, by Stieltjes' recurrence.

        None if x has too few different values.
        """
        sums = _exact(powers)
        earlier, latest = _exact([0]), _exact([1])
        alpha, norms = list[Fraction](), [Fraction(1)]
        for degree in range(self.size + 1):
            square = np.convolve(latest, latest)
            norms.append(square @ sums[: len(square)])
            if norms[-1] <= _ROUNDING * sums[2 * degree]:
                return None
            if degree < self.size:
                alpha.append(square @ sums[1 : len(square) + 1] / norms[-1])
                following = np.convolve(latest, _exact([-alpha[-1], 1]))
                following[: len(earlier)] -= norms[-1] / norms[-2] * earlier
                earlier, latest = latest, following
        norm2 = (float(norm) * unit ** (2 * degree) for degree, norm in enumerate(norms[1:]))
        centres = tuple(centre + unit * float(each) for each in alpha)
        return replace(self, alpha=centres, norm2=(1.0, *norm2))


def _exact(numbers: Sequence[float | Fraction]) -> NDArray[Any]:
    return np.array([Fraction(*number.as_integer_ratio()) for number in numbers])


def _orthogonal_polynomials(x: Array, alpha: Sequence[float], norm2: Sequence[float]) -> Array:
    columns = [np.zeros_like(x), np.ones_like(x)]
    for degree, centre in enumerate(alpha):
        columns.append((x - centre) * columns[-1] - norm2[degree + 1] / norm2[degree] * columns[-2])
    return np.asarray(np.column_stack(columns[2:]) / np.sqrt(norm2[2:]))


def _natural_splines(x: Array, interior: Sequence[float], boundary: Sequence[float]) -> Array:
    """Cubic B-splines but the first, rotated so as to be straight from the boundary outwards."""
    ends = np.array(boundary)
    knots = np.hstack([ends[[0] * 4], interior, ends[[1] * 4]])
    inside = x.clip(*ends)
    slopes = _b_splines(ends, knots, derivative=1)[(x > ends[1]).astype(np.intp)]
    splines = _b_splines(inside, knots) + (x - inside)[:, None] * slopes
    bends = _b_splines(ends, knots, derivative=2)[:, 1:]
    # LAPACK's reflections are those of R's qr(), so the columns are R's and not just their span.
    return np.asarray(splines[:, 1:] @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:])


def _b_splines(x: Array, knots: Array, derivative: int = 0) -> Array:
    """By de Boor's recurrence. The last interval has its right end."""
    interval = np.minimum(np.searchsorted(knots, x, side="right") - 1, len(knots) - 5)
    splines = np.eye(len(knots) - 1)[interval]
    for degree in (1, 2, 3):
        widths = knots[degree:] - knots[:-degree]
        scaled = np.divide(splines, widths, out=np.zeros_like(splines), where=widths > 0)
        if degree > 3 - derivative:
            splines = degree * (scaled[:, :-1] - scaled[:, 1:])
        else:
            rising, falling = x[:, None] - knots[: -degree - 1], knots[degree + 1 :] - x[:, None]
            splines = rising * scaled[:, :-1] + falling * scaled[:, 1:]
    return splines
