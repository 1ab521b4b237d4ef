"""A site's non-zeros, cut into a tile for each block of w. Block b is every B-th entry from b."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.tables.sparse_table import Matrix
from splitfit_core.arrays import Array


class NonZeros(NamedTuple):
    """Of a matrix, row after row."""

    rows: NDArray[np.uint32]
    columns: NDArray[np.uint32]
    values: Array

    def at(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "NonZeros":
        return NonZeros(self.rows[chosen], self.columns[chosen], self.values[chosen])


class Tile(NamedTuple):
    """One block's columns in CSR form, without the rows that have nothing in them."""

    rows: NDArray[np.uint32]
    starts: NDArray[np.uint64]
    columns: NDArray[np.uint32]
    values: Array
    row_masses: Array
    column_masses: Array
    """A mass is a sum of absolute values."""


@dataclass(frozen=True)
class Tiling:
    tiles: list[Tile]
    y: Array
    row_masses: Array
    row_counts: Array

    @staticmethod
    def of(x: NonZeros, y: Array, scales: Array, blocks: int) -> "Tiling":
        x = x._replace(values=x.values * scales[x.columns])
        if not x.values.all():
            x = x.at(x.values != 0)
        # The narrowest type makes the sort a radix sort.
        block_of = (x.columns % blocks).astype(np.min_scalar_type(blocks))
        ends = np.bincount(block_of, minlength=blocks).cumsum()
        parts = np.split(np.argsort(block_of, kind="stable"), ends[:-1])
        tiles = [_tile(x.at(part), blocks, len(scales[b::blocks])) for b, part in enumerate(parts)]
        counts = np.bincount(x.rows, minlength=len(y)).astype(np.float64)
        return Tiling(tiles, y, masses(x.rows, x.values, len(y)), counts)


def with_ones(x: Array | Matrix, intercept: bool) -> NonZeros:
    """The first column is the intercept's, and is empty if there is none."""
    if isinstance(x, np.ndarray):
        counts, values = np.count_nonzero(x, axis=1), x[x != 0]
        columns = np.broadcast_to(np.arange(1, x.shape[1] + 1, dtype=np.uint32), x.shape)[x != 0]
    else:
        x = x if x.has_sorted_indices else x.sorted_indices()
        counts, columns, values = np.diff(x.indptr), x.indices.astype(np.uint32), x.data
        columns += 1
    if intercept:
        starts = counts.cumsum() - counts
        columns, values = np.insert(columns, starts, 0), np.insert(values, starts, 1.0)
    rows = np.repeat(np.arange(len(counts), dtype=np.uint32), counts + intercept)
    entries = NonZeros(rows, columns, values)
    return entries if values.all() else entries.at(values != 0)


def masses(places: NDArray[np.uint32], values: Array, count: int) -> Array:
    return np.asarray(np.bincount(places, np.abs(values), count), np.float64)


def _tile(x: NonZeros, blocks: int, width: int) -> Tile:
    counts, columns = np.bincount(x.rows), x.columns // blocks
    rows = np.flatnonzero(counts)
    # Unsigned indices spare the compiled loop a test for negative ones.
    return Tile(
        rows.astype(np.uint32),
        np.append(0, counts[rows].cumsum()).astype(np.uint64),
        columns,
        x.values,
        masses(x.rows, x.values, len(counts))[rows],
        masses(columns, x.values, width),
    )
