"""A site's data as a label and a sparse matrix of numbered columns."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from msgspec import Struct
from numpy.typing import ArrayLike, NDArray

from splitfit_agent.tables.column import Column
from splitfit_agent.tables.table import Table
from splitfit_agent.tables.written import Written
from splitfit_core.arrays import from_bytes, to_bytes
from splitfit_core.columns.coding import Coding, Feature, quoted
from splitfit_core.columns.numbered import LABEL, Numbered, number_of
from splitfit_core.errors import InputError, NoColumnError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    Matrix = csr_array[np.float64, tuple[int, int]]
else:
    Matrix = Any

_MARK = b"\xc1"
"""Begins a sparse table's bytes. MessagePack never uses it, so no other table begins so."""


class _Stored(Struct):
    labels: bytes
    span: Numbered
    allowed: tuple[int, ...] | None
    parts: tuple[NDArray[Any], NDArray[Any], NDArray[Any]]


class SparseTable(Table):
    """`names` holds only the label. Any number names a column: zeros, if no row mentions it."""

    def __init__(
        self, labels: Table, matrix: Matrix, span: Numbered, allowed: tuple[int, ...] | None = None
    ) -> None:
        """Column j of `matrix` is the column named j. It is canonical, and holds no zeros."""
        label = labels.column(LABEL)
        super().__init__([LABEL], [label.stored], label.rows, [label.written])
        self.labels, self.span, self.allowed = labels, span, allowed
        self._matrix = matrix

    @classmethod
    def from_sparse(cls, x: Any, y: ArrayLike, first: int = 1) -> "SparseTable":
        """`x` is any SciPy matrix. Its columns are numbered from `first`, and `y` is "label"."""
        matrix = _csr(x).astype(np.float64)
        labels = Table.from_columns({LABEL: y if isinstance(y, pl.Series) else np.asarray(y)})
        if matrix.ndim != 2 or matrix.shape[0] != len(labels):
            raise InputError(
                f"there are {len(labels)} labels, but the matrix is {matrix.shape}.",
                shareable="its labels and its matrix differ in length.",
            )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if not np.isfinite(matrix.data).all():
            raise InputError("the matrix holds NaN or an infinity; correct or remove those rows.")
        span = Numbered(first, first + matrix.shape[1] - 1)
        shape = len(labels), span.last + 1
        numbered = _csr((matrix.data, matrix.indices + first, matrix.indptr), shape)
        return cls(labels, numbered, span)

    @classmethod
    def stacked(cls, parts: Sequence["SparseTable"], labels: Table) -> "SparseTable":
        from scipy.sparse import vstack

        span = Numbered(min(e.span.first for e in parts), max(e.span.last for e in parts))
        return cls(labels, _csr(vstack([each._widened(span.last + 1) for each in parts])), span)

    def renumbered(self, rows: pl.Series) -> "SparseTable":
        return SparseTable(self.labels.renumbered(rows), self._matrix, self.span, self.allowed)

    def take(self, rows: NDArray[np.integer]) -> "SparseTable":
        return SparseTable(self.labels.take(rows), self._matrix[rows], self.span, self.allowed)

    def spelled_as(self, names: Iterable[str]) -> "SparseTable":
        """A number has no other spelling."""
        return self

    def _changed(self, change: Callable[[str, Written], Written]) -> "SparseTable":
        return SparseTable(self.labels._changed(change), self._matrix, self.span, self.allowed)

    def to_bytes(self) -> bytes:
        parts = self._matrix.data, self._matrix.indices, self._matrix.indptr
        return _MARK + to_bytes(_Stored(self.labels.to_bytes(), self.span, self.allowed, parts))

    @property
    def matrix(self) -> Matrix:
        return self._matrix

    @property
    def width(self) -> int:
        return 1 + (self.span.count if self.allowed is None else len(self.allowed))

    def fingerprint(self) -> bytes:
        digest = hashlib.sha256(self.labels.fingerprint() + to_bytes((self.span, self.allowed)))
        digest.update(self._matrix.indptr.astype("<i8").data)
        digest.update(self._matrix.indices.astype("<i8").data)
        digest.update(self._matrix.data.astype("<f8").data)
        return digest.digest()

    def column(self, name: str) -> Column:
        label = self.labels.column(LABEL)
        if name == LABEL:
            return label
        values = self.select(Coding((Feature(name),))).toarray()[:, 0]
        return Column(name, pl.Series(values), label.rows)

    def require(self, name: str, flag: str = "") -> None:
        if name != LABEL:
            self.numbers([name], flag)

    def numbers(self, names: Sequence[str], flag: str = "") -> NDArray[np.int64]:
        allowed = None if self.allowed is None else set(self.allowed)
        numbers = [number_of(name) for name in names]
        for name, number in zip(names, numbers, strict=True):
            if number is None or (allowed is not None and number not in allowed):
                raise NoColumnError(
                    f"there is no column {quoted([name])}{f' for {flag}' if flag else ''}; "
                    f'LIBSVM data has "{LABEL}" and columns named by number: 1, 2, ...'
                )
        return np.array(numbers, np.int64)

    def select(self, coding: Coding) -> Matrix:
        """A new matrix of the coding's columns, in its order."""
        span = coding.numbered if self.allowed is None else None
        numbers = self.numbers(coding.columns) if span is None else span.numbers()
        return self._widened(int(numbers.max(initial=0)) + 1)[:, numbers]

    def _widened(self, columns: int) -> Matrix:
        held = self._matrix
        return _csr(
            (held.data, held.indices, held.indptr), (len(self), max(held.shape[1], columns))
        )

    def only(self, allowed: Collection[str]) -> Table:
        """The label is always kept: a policy that bars it refuses the job before this."""
        numbers = {number for name in allowed if (number := number_of(name)) is not None}
        if self.allowed is not None:
            numbers.intersection_update(self.allowed)
        return SparseTable(self.labels, self._matrix, self.span, tuple(sorted(numbers)))

    def split(
        self, name: str, sites: Mapping[str, str] | None = None
    ) -> tuple[dict[str, Table], int]:
        raise InputError("LIBSVM data cannot be split by a column; give each site its own file.")

    def followed_by(self, other: Table) -> Table:
        raise InputError("LIBSVM data cannot be joined to another table; join the files instead.")


def table_from_bytes(data: bytes) -> Table:
    """From the `to_bytes` of either kind of table."""
    if not data.startswith(_MARK):
        return Table.from_bytes(data)
    stored = from_bytes(data.removeprefix(_MARK), _Stored)
    labels = Table.from_bytes(stored.labels)
    matrix = _csr(stored.parts, (len(labels), stored.span.last + 1))
    return SparseTable(labels, matrix, stored.span, stored.allowed)


def _csr(parts: Any, shape: tuple[int, int] | None = None) -> Matrix:
    # A site with dense data need not have SciPy.
    from scipy.sparse import csr_array

    matrix: Matrix = csr_array(parts, shape)
    return matrix


def mostly_full(x: Matrix) -> NDArray[np.intp]:
    return np.flatnonzero(2 * np.bincount(x.indices, minlength=x.shape[1]) > x.shape[0])
