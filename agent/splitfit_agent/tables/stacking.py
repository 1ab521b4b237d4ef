"""The tables of a site's files as one, with their columns matched by name."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import polars as pl

from splitfit_agent.tables.column import Column
from splitfit_agent.tables.row_numbers import concatenated, in_file
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.table import Table
from splitfit_core.columns.coding import folded

_Key = tuple[str, int]
"""A name, and how often its table has had that name so far."""


def stacked(tables: Mapping[str, Table], *, row_by_row: bool = False) -> Table:
    """By file. A column that a file lacks is missing in its rows.

    Tables that were read `row_by_row` do not have their numbers spelled in each other's light.
    """
    if sparse := [each for each in tables.values() if isinstance(each, SparseTable)]:
        labels = {file: each.labels for file, each in zip(tables, sparse, strict=True)}
        return SparseTable.stacked(sparse, stacked(labels))
    tied = {name for table in tables.values() for name in _tied(table.names)}
    keyed = [_by_key(table, tied) for table in tables.values()]
    rows = concatenated([in_file(table.rows, file) for file, table in tables.items()])
    columns = []
    for key in dict.fromkeys(key for own in keyed for key in own):
        name = next(own[key].name for own in keyed if key in own)
        parts = [
            own.get(key) or Column(name, _nothing(table, pl.Float64), table.rows)
            for own, table in zip(keyed, tables.values(), strict=True)
        ]
        column = Column.stacked(name, parts, rows)
        columns.append(column.without_seams() if row_by_row else column)
    whole = Table.of(columns, rows)
    if any(table.verbatim is not None for table in tables.values()):
        whole.verbatim = pl.concat(
            _nothing(each, pl.String) if each.verbatim is None else each.verbatim
            for each in tables.values()
        )
    return whole


def _nothing(table: Table, kind: type[pl.DataType]) -> pl.Series:
    return pl.repeat(None, len(table), dtype=kind, eager=True)


def _tied(names: Sequence[str]) -> Iterable[str]:
    """Spaces and letter case count only where one file has two names that differ in no more."""
    return (name for name, uses in Counter(map(folded, set(names))).items() if uses > 1)


def _by_key(table: Table, tied: set[str]) -> dict[_Key, Column]:
    columns, uses = {}, Counter[str]()
    for column in table.columns():
        name = column.name if folded(column.name) in tied else folded(column.name)
        uses[name] += 1
        columns[name, uses[name]] = column
    return columns
