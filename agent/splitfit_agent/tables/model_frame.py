"""The columns that a model reads, the rows that each of them costs, and the design they give."""

from collections.abc import Container, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from splitfit_agent.tables.column import Column, Mask
from splitfit_agent.tables.gathering import copy_columns
from splitfit_agent.tables.sparse_table import Matrix, SparseTable
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.spellings import matched, one_twin_each
from splitfit_core.columns.terms import (
    BasisTerm,
    IdentityTerm,
    IndicatorTerm,
    InteractionTerm,
    Term,
)


class ModelFrame:
    """Which rows are left is settled first, so that no column's copy has to be held until then."""

    def __init__(self, table: Table, *, fitting: bool = False) -> None:
        self.table, self._fitting, self._coding = table, fitting, Coding(())
        self.missing: dict[str, Mask] = {}
        self.unknown: dict[str, Mask] = {}
        """By column, for those that have any: the rows with no value, or with an unknown level."""
        self.merged: dict[str, Mask] = {}
        """Those whose unknown level is coded as the first, and so costs no row."""
        self.complete, self.known = np.ones((2, len(table)), bool)
        self.places: dict[str, NDArray[np.int32]] = {}
        """By feature, each row's place among its levels."""
        self._sparse: SparseTable | None = None

    def need(self, column: Column, values: Array | None = None) -> None:
        """A row must have a value there, and one that is not NaN among the coded `values`."""
        if values is None and column.all_finite:
            return
        if (missing := column.missing).any():
            self.missing[column.name] = missing
            self.complete &= ~missing
        if values is not None and (unknown := np.isnan(values) & ~missing).any():
            self.unknown[column.name] = unknown
            self.known &= ~unknown

    def numbers(self, name: str) -> Array:
        column = self.table.column(name)
        self.need(column, numbers := column.numbers())
        return numbers

    def read(self, coding: Coding) -> "ModelFrame":
        """Needs the features of that coding."""
        self._coding = coding
        self.table = self.table.with_levels(each.name for each in coding.features if each.levels)
        if isinstance(self.table, SparseTable) and not any(each.levels for each in coding.features):
            # The design is then some of its columns as they are, and they lack no value.
            self._sparse = self.table
            return self
        for feature in coding.each_feature():
            column = self.table.column(feature.name)
            if feature.levels:
                self.need(column, found := positions(column, feature.levels, fitting=self._fitting))
                self.places[feature.name] = np.nan_to_num(found).astype(np.int32)
            elif not column.all_finite:
                numbers = column.numbers()
                if feature.fill is None:
                    self.need(column, numbers)
        return self

    def merge_unknown(self, target: str, but: Container[str] = ()) -> None:
        """Keeps the rows with an unknown level, or an unknown class of that `target`."""
        categories = {each.name: each for each in self._coding.features if each.levels}
        for name in self.unknown.keys() & {target, *categories}:
            if name in but:
                continue
            self.merged[name] = self.unknown.pop(name)
            if name in categories and not categories[name].has_baseline:
                # In no column at all, they would be the difference of two sums.
                self.places[name][self.merged[name]] = bool(categories[name].columns)
        self.known[:] = True
        for unknown in self.unknown.values():
            self.known &= ~unknown

    def costliest(self, at_least: int) -> list[str]:
        """The columns that lack so many values, from the one that lacks most."""
        lost = {name: np.count_nonzero(rows) for name, rows in self.missing.items()}
        return sorted((name for name in lost if lost[name] >= at_least), key=lambda n: -lost[n])

    def matrix(self, rows: Mask) -> Array | Matrix:
        """The value of every term in those rows, which are complete and have known levels."""
        coding, whole = self._coding, rows.all()
        if self._sparse is not None:
            matrix = self._sparse.select(coding)
            return matrix if whole else matrix[np.flatnonzero(rows)]
        # Column-major, as the table is.
        x, lent = np.zeros((np.count_nonzero(rows), coding.width), order="F"), []
        for term, at in coding.terms():
            held = self.table.column(term.column).held if isinstance(term, IdentityTerm) else None
            if isinstance(held, np.ndarray):
                lent.append((x[:, at.start], held))
            else:
                self._write(term, rows, x[:, at])
        copy_columns(lent, None if whole else np.flatnonzero(rows))
        return x

    def filled(self, name: str, rows: Mask) -> Array:
        """A feature's numbers in those rows."""
        values, feature = self.table.column(name).numbers()[rows], self._coding.by_name.get(name)
        fill = None if feature is None else feature.fill
        return values if fill is None else np.nan_to_num(values, nan=fill)

    def _write(self, term: Term, rows: Mask, out: Array) -> Array:
        """Into `out`, which is zeros."""
        match term:
            case IdentityTerm():
                out[:, 0] = self.filled(term.column, rows)
            case IndicatorTerm():
                skipped = len(self._coding.by_name[term.column].levels) - len(term.levels)
                place = self.places[term.column][rows].astype(np.intp) - skipped
                marked = np.flatnonzero(place >= 0)
                out[marked, place[marked]] = 1.0
            case BasisTerm():
                out[:] = term.basis.values(self.filled(term.column, rows))
            case InteractionTerm():
                products = np.ones((len(out), 1))
                for part in term.parts:
                    values = self._write(part, rows, np.zeros((len(out), len(part.names))))
                    shape = len(out), values.shape[1] * products.shape[1]
                    products = (values[:, :, None] * products[:, None, :]).reshape(shape)
                out[:] = products
        return out


def positions(column: Column, levels: Sequence[str], *, fitting: bool = False) -> Array:
    """Each cell's place among the levels, or NaN if it has none.

    When `fitting`, no two spellings of a number share a place.
    """
    typed = column.written is None and column.all_finite
    if typed and len(distinct := np.unique(column.numbers())) < len(column.rows):
        # Only the distinct numbers need be spelled.
        of_distinct = positions(Column(column.name, distinct, column.rows[: len(distinct)]), levels)
        return of_distinct[np.searchsorted(distinct, column.numbers())]
    return label_positions(column.labels(), levels, fitting=fitting)


def label_positions(labels: pl.Series, levels: Sequence[str], *, fitting: bool) -> Array:
    rows = dict(labels.drop_nulls().rename("level").value_counts().iter_rows())
    level_of, place_of = matched(rows, levels), {level: at for at, level in enumerate(levels)}
    if fitting:
        level_of = one_twin_each(level_of, rows)
    known = pl.Series(list(level_of), dtype=pl.String)
    places = pl.Series([place_of[level] for level in level_of.values()], dtype=pl.Float64)
    return labels.replace_strict(known, places, default=None, return_dtype=pl.Float64).to_numpy()
