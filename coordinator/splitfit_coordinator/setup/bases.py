"""Set-up for poly() and ns(): pooled centres, then sums of powers or counts on a coarse grid."""

import math
from fractions import Fraction

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from splitfit_coordinator.setup.cells import counts_field
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.bases import MOST_GRID_POINTS, Basis
from splitfit_core.columns.coding import Coding, Feature
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Query
from splitfit_core.job.sums import Layout, fixed512

Places = NDArray[np.intp]

STEPS = ("centres", "bases")

_REACH, _WIDEST_STEP = 5, 0.2
"""The grid's, on each side of the mean, in standard deviations."""
_TAIL, _FEWEST_IN_A_TAIL = 0.025, 5
"""R's boundary knots are the least and greatest values, which are two people's."""
# A skewed variable may have two knots in one cell, which is then cut in ten.
_MOST_REFINEMENTS = 2


class Gaps(Struct, frozen=True):
    """What --missing mean fills. Sites sum the values that they have, and these are added here.

    So the design stays the one that passed the check of leverage, until its bases are settled.
    """

    fills: dict[str, float]
    rows: dict[str, int]

    @staticmethod
    def of(filled: Coding, sums: Arrays) -> "Gaps":
        """From the round of the means. With no weights, its "weights" count the values."""
        names, rows = filled.number_columns, int(sums["basis_rows"])
        return Gaps(
            {name: filled.by_name[name].fill or 0.0 for name in names},
            {name: rows - int(n) for name, n in zip(names, sums["weights"], strict=True)},
        )

    def powers(self, name: str, degree: int, centre: float, unit: float) -> Array:
        return self.rows[name] * ((self.fills[name] - centre) / unit) ** np.arange(degree + 1.0)

    def moments(self, name: str) -> list[Fraction]:
        return [self.rows[name] * Fraction(self.fills[name]) ** power for power in (1, 2)]

    def counts_on(self, name: str, grid: Array) -> Array:
        cell = np.searchsorted(grid, self.fills[name])
        return np.where(np.arange(len(grid) + 1) == cell, float(self.rows[name]), 0.0)


def query(coding: Coding) -> Query | None:
    """None if every basis is settled."""
    if not coding.unsettled:
        return None
    sums = fixed512("basis_sums", len(coding.unsettled), 2, exact=True)
    return Query("centres", coding, {}, Layout((fixed512("basis_rows"), sums)))


def advance(
    asked: Query, sums: Arrays, gaps: Gaps | None = None, *, same_sites: bool = False
) -> Query | Coding:
    """The next round, or the coding with all its bases settled.

    The `same_sites` can give a sum again for nothing, where a design that is half settled would
    need a check of its own.
    """
    coding, refinements = asked.coding, int(asked.arrays.get("refinements", 0))
    if "basis_sums" in sums:
        filled = [gaps.moments(each.name) if gaps else [0, 0] for each in coding.unsettled]
        means = (sums["basis_sums"] + np.array(filled, object)) / int(sums["basis_rows"])
        pairs = zip(coding.unsettled, means, strict=True)
        return _asking(coding, [_from_moments(each, *moments) for each, moments in pairs], 0, gaps)
    features, finer, inputs = dict(coding.by_name), [], []
    powers, counts = sums["powers"], sums["grid_rows"]
    for number, feature in enumerate(coding.unsettled):
        basis = _basis(feature)
        if basis.kind == "poly":
            own, powers = np.split(powers, [2 * basis.size + 1])
            inputs.append(scale := asked.arrays[f"scale {number}"])
            own = own + (gaps.powers(feature.name, 2 * basis.size, *scale) if gaps else 0)
            settled = basis.orthogonal_over(own.tolist(), *scale.tolist())
        else:
            grid = asked.arrays[f"grid {number}"]
            own, counts = np.split(counts, [len(grid) + 1])
            own = own + (gaps.counts_on(feature.name, grid) if gaps else 0)
            cells = _cells_of_knots(basis, grid, own)
            refined = _refined(grid, own, cells, refinements)
            inputs.append(grid if refined is None else refined)
            if refined is not None:
                finer.append(refined)
                continue
            settled = _with_knots(basis, grid, cells)
            settled = settled or _with_knots(basis, grid, _cells_past_ties(basis, grid, own, cells))
        if settled is None:
            raise _too_few_values(feature)
        features[feature.name] = replace(feature, basis=settled)
    if finer and same_sites:
        return _asking(coding, inputs, refinements + 1, gaps)
    coding = replace(coding, features=tuple(features.values()))
    if finer:
        return _asking(coding, finer, refinements + 1, gaps)
    return coding.filled(gaps.fills[name] for name in coding.number_columns) if gaps else coding


def _asking(coding: Coding, inputs: list[Array], refinements: int, gaps: Gaps | None) -> Query:
    arrays, powers, cells = {"refinements": np.array(float(refinements))}, 0, 0
    if gaps is not None:
        arrays["without_gaps"] = np.ones(())
    for number, (basis, given) in enumerate(
        zip(map(_basis, coding.unsettled), inputs, strict=True)
    ):
        if basis.kind == "poly":
            arrays[f"scale {number}"], powers = given, powers + 2 * basis.size + 1
        else:
            arrays[f"grid {number}"], cells = given, cells + len(given) + 1
    reply = Layout((fixed512("powers", powers), counts_field("grid_rows", cells)))
    return Query("bases", coding, arrays, reply)


def _from_moments(feature: Feature, mean: Fraction, mean_square: Fraction) -> Array:
    """A polynomial's centre and unit, or a spline's grid of round numbers."""
    basis, centre = _basis(feature), float(mean)
    deviation = math.sqrt(max(float(mean_square - mean**2), 0.0))
    if deviation <= 1e-12 * abs(centre) + 1e-37:
        raise _too_few_values(feature)
    if basis.kind == "poly":
        return np.array([centre, deviation])
    decade = 10.0 ** math.floor(math.log10(_WIDEST_STEP * deviation))
    step = max(
        (n * decade for n in (2, 5) if n * decade <= _WIDEST_STEP * deviation), default=decade
    )
    first, last = (round((centre + side * _REACH * deviation) / step) for side in (-1, 1))
    points = _rounded(np.arange(first, last + 1, dtype=np.float64) * step, step)
    if not basis.boundary:
        return points
    # Cells are closed on the right, and R counts the rows on both boundary knots.
    low, high = basis.boundary
    return np.hstack(
        [np.nextafter(low, -np.inf), low, points[(points > low) & (points < high)], high]
    )


def _cells_of_knots(basis: Basis, grid: Array, counts: Array) -> Places:
    """The places of the points that end the cells of both boundary knots, and of any between."""
    upto = np.cumsum(counts)
    shares = np.arange(1, 1 if basis.knots else basis.size) / basis.size
    if basis.boundary:
        inner = np.searchsorted(upto, upto[0] + shares * (upto[-2] - upto[0]))
        return np.hstack([1, inner.clip(1, len(grid) - 1), len(grid) - 1])
    rows = upto[-1]
    tail = min(max(_TAIL * rows, _FEWEST_IN_A_TAIL), rows / basis.size / 2, rows / 4)
    ranks = np.hstack([tail, shares * rows, rows + 1 - tail])
    cells = np.searchsorted(upto, ranks.clip(max=rows)).clip(max=len(grid) - 1)
    # A point above every row would show the greatest value to within a step.
    cells[-1] -= upto[cells[-1]] == rows and cells[-1] - 1 > cells[-2]
    return cells


def _cells_past_ties(basis: Basis, grid: Array, counts: Array, cells: Places) -> Places:
    """Many rows share a value, such as 0. It then counts for no more than one piece's rows."""
    inner = counts[cells[0] + 1 : cells[-1]]
    for _ in range(20):
        inner = inner.clip(max=inner.sum() / basis.size)
    ranks = np.arange(1, len(cells) - 1) / basis.size * inner.sum()
    between = cells[0] + 1 + np.searchsorted(np.cumsum(inner), ranks)
    return np.hstack([cells[0], between.clip(max=len(grid) - 1), cells[-1]])


def _refined(grid: Array, counts: Array, cells: Places, refinements: int) -> Array | None:
    """None unless two knots share a cell that can be cut."""
    finer, shared = grid, np.unique(cells[1:][np.diff(cells) == 0])
    for cell in shared[shared > 0] if refinements < _MOST_REFINEMENTS else ():
        low, high = grid[cell - 1 : cell + 1]
        # A tenth that is full, above another that is empty, most likely holds one value.
        tied = refinements and cell > 1 and not counts[cell - 1]
        tied = tied and math.isclose(low - grid[cell - 2], high - low, rel_tol=0.01)
        if not tied and high - low > 1e-12 * max(abs(low), abs(high), 1e-37):
            tenths = _rounded(np.linspace(low, high, 11)[1:-1], (high - low) / 10)
            finer = np.union1d(finer, tenths)
    return finer if len(grid) < len(finer) <= MOST_GRID_POINTS else None


def _with_knots(basis: Basis, grid: Array, cells: Places) -> Basis | None:
    low, *knots, high = grid[cells].tolist()
    if basis.knots:
        # The analyst's own may lie in a tail.
        knots, step = list(basis.knots), float(grid[1] - grid[0])
        low, high = min(low, knots[0] - step), max(high, knots[-1] + step)
    if not (np.diff([low, *knots, high]) > 0).all():
        return None
    return replace(basis, knots=tuple(knots), boundary=(low, high))


def _rounded(points: Array, step: float) -> Array:
    return np.array(
        [round(each, 2 - math.floor(math.log10(step))) + 0.0 for each in points.tolist()]
    )


def _basis(feature: Feature) -> Basis:
    assert feature.basis is not None
    return feature.basis


def _too_few_values(feature: Feature) -> InputError:
    advice = "its degree" if _basis(feature).kind == "poly" else "its df, or give its knots"
    return InputError(f"the rows have too few different values for {feature.name}; lower {advice}.")
