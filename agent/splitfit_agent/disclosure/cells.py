"""Counts of the rows in a cell, and what a site adds to the pooled count of each.

A cell is a level, a class, or the rows that differ from a column's usual value. A sum over a cell
of one or two rows is those people's data. `splitfit_coordinator.setup.cells` reads the sums.
"""

import os
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.tables.sparse_table import Matrix, mostly_full
from splitfit_core.arrays import Array

# A row with less than this share of the heaviest weight in its cell hides nobody.
NEGLIGIBLE = 1e-3


class Spread(NamedTuple):
    """How a column of numbers varies. Only `apart` has a meaning once it reaches the limit."""

    apart: int
    """The rows that differ from the usual value."""
    usual: float = 0.0
    alike: int = 0
    """The rows that have it."""

    def is_rare(self, limit: int) -> bool:
        return 0 < self.apart < limit


def spread(values: Array, limit: int, weights: Array | None = None) -> Spread:
    """NaN is no value."""
    if (gaps := np.isnan(values)).any():
        values, weights = values[~gaps], None if weights is None else weights[~gaps]
    if not len(values):
        return Spread(0)
    # If fewer rows than the limit differ from a value, it fills most of any twice as many.
    size = min(2 * limit, len(values))
    sample = (
        values[:size] if weights is None else values[np.argpartition(-weights, size - 1)[:size]]
    )
    [(usual, _)] = Counter(sample.tolist()).most_common(1)
    differs = values != usual
    if weights is None:
        apart = int(np.count_nonzero(differs))
        return Spread(apart, usual, len(values) - apart)
    alike, apart = rows_in_cells(differs.astype(np.intp), 2, weights).tolist()
    return Spread(apart, usual, alike)


def sparse_spreads(x: Matrix, limit: int) -> list[Spread]:
    rows, width = x.shape
    spreads = [
        Spread(held, 0.0, rows - held) for held in np.bincount(x.indices, None, width).tolist()
    ]
    full = mostly_full(x)
    for place, values in zip(full, x[:, full].toarray().T, strict=True):
        spreads[place] = spread(values, limit)
    return spreads


def rows_in_cells(
    places: NDArray[np.integer], cells: int, weights: Array | None = None
) -> NDArray[np.intp]:
    """`places` has each row's cell."""
    if weights is not None:
        heaviest = np.zeros(cells)
        np.maximum.at(heaviest, places, weights)
        places = places[weights >= NEGLIGIBLE * heaviest[places]]
    return np.bincount(places, minlength=cells)


def weight_sums(weights: Array) -> Array:
    """Σw and Σw², from which follows how many rows count. Each w is cut to a power of two."""
    rough = np.exp2(np.floor(np.log2(weights)).clip(-100, 100))
    return np.array([rough.sum(), rough @ rough])


def sent_counts(counts: NDArray[np.integer] | Sequence[int], limit: int) -> Array:
    """A count that reaches the limit settles the matter, and its noise hides the other sites'."""
    exact = np.asarray(counts, float)
    return np.where(exact >= limit, limit + _noise(exact.shape), exact)


def sent_spreads(spreads: Sequence[Spread], limit: int, tests: int) -> Array:
    """For each column: the rows apart, then for each test the usual rows that fail and pass it.

    Sites whose usual values differ, such as one of all ones and one of all zeros, part on a test.
    """
    sent = np.zeros((len(spreads), 1 + 2 * tests))
    for row, (apart, usual, alike) in zip(sent, spreads, strict=True):
        if apart >= limit:
            row[:] = limit + _noise(row.shape)
            continue
        row[0] = apart
        if alike > apart:
            # The first test is whether it is 0, and the rest are bits of a checksum.
            bits = zlib.crc32(np.array(usual + 0.0, "<f8").tobytes()) << 1 | (usual != 0)
            row[[1 + 2 * test + (bits >> test & 1) for test in range(tests)]] = min(alike, limit)
    return sent


def _noise(shape: tuple[int, ...]) -> Array:
    return np.frombuffer(os.urandom(4 * int(np.prod(shape))), "<u4").reshape(shape).astype(float)
