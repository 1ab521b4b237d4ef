"""A set of rows in 2 kB, from which follows whether another differs from it by just a few.

A row is known by a hash of its cells, so its place in the file does not matter. Sketches add and
subtract as their sets do. Rows that collide make two sets seem nearer than they are, so the hash
need not be secret.
"""

import zlib
from collections.abc import Sequence

import numpy as np
import polars as pl

from splitfit_agent.tables.column import as_series
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.table import Table
from splitfit_core.columns.coding import folded
from splitfit_core.job.sums import Words

_BUCKETS = 128
# So many tell rows apart, and bound the cost of a wide file.
_MOST_COLUMNS = 256
_HALF = np.uint64(32)


def header_of(table: Table) -> tuple[str, ...]:
    """The columns by which its rows are known."""
    return tuple(sorted(set(map(folded, table.names)))[:_MOST_COLUMNS])


def row_hashes(table: Table, header: Sequence[str]) -> Words:
    """Stored sketches rest on these values, so they may never change."""
    hashes, wanted = np.zeros(len(table), np.uint64), set(header)
    for column in table.columns():
        if (name := folded(column.name)) in wanted:
            hashes += _mixed(_bits(as_series(column.stored)) ^ _mixed(_checksums([name])))
    if isinstance(table, SparseTable):
        x = table.matrix
        cells = _mixed(x.data.view(np.uint64) ^ _mixed(x.indices.astype(np.uint64)))
        hashes += np.diff(np.append(np.uint64(0), np.cumsum(cells))[x.indptr])
    return hashes


def sketch(hashes: Words) -> Words:
    """Twice over, buckets that hold a count of rows in their low half, and a checksum above it."""
    buckets = np.zeros((2, _BUCKETS), np.uint64)
    terms = hashes >> _HALF << _HALF | np.uint64(1)
    for row, shift in zip(buckets, (0, 16), strict=True):
        np.add.at(row, (hashes >> np.uint64(shift)).astype(np.uint16) % _BUCKETS, terms)
    return buckets


def rows_apart(one: Words, other: Words) -> int:
    """At most the rows that are in just one of two sets, and nearly always that if they are few."""
    change = one - other
    counts = np.abs(change.astype(np.uint32).view(np.int32))
    # With the same count and another checksum, a row has taken another's place.
    return int(np.where(counts == 0, 2 * (change != 0), counts).sum(axis=1).max())


def _bits(cells: pl.Series) -> Words:
    """A number has the same bits in a column that a later row has turned into text."""
    numbers = cells.cast(pl.Float64, strict=False).to_numpy()
    bits: Words = np.where(np.isnan(numbers), np.inf, numbers + 0.0).view(np.uint64)
    if cells.dtype == pl.String:
        words = np.flatnonzero(np.isnan(numbers) & cells.is_not_null().to_numpy())
        text = cells.gather(words)
        places = text.rank("dense").to_numpy() - 1
        bits[words] = _checksums(text.unique().sort().to_list())[places]
    return bits


def _checksums(texts: Sequence[str]) -> Words:
    return np.array([zlib.crc32(text.encode(errors="replace")) for text in texts], np.uint64)


def _mixed(words: Words) -> Words:
    """SplitMix64's output function."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return words ^ words >> np.uint64(31)
