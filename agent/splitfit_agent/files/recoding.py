"""A table under the names and levels that its owner has agreed on with other sites."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NoReturn

import msgspec
import polars as pl

from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.tables.column import Column, as_series
from splitfit_agent.tables.in_memory import tidy_cells
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.table import Table
from splitfit_agent.tables.written import MISSING, Written
from splitfit_core.columns.coding import folded, is_number, quoted
from splitfit_core.columns.spellings import without_point
from splitfit_core.errors import InputError

_WITHOUT_A_HEADER = ("JSON", "JSON Lines")
# The file's own names may be ones that the policy hides.
_SHARED = "its --rename or --recode does not fit its columns; its owner can see why."


class Misfit(Table):
    """No rows, since the options do not fit the columns. A note says why, and so does any use.

    The error waits, because rows can decide which columns the ordinary reading finds, and a
    private job must not hear of that.
    """

    def __init__(self, fault: str) -> None:
        super().__init__([], [], pl.Series(dtype=pl.Int64))
        self.notes = (fault,)
        self._fault = fault

    def refuse(self) -> NoReturn:
        raise InputError(self._fault, shareable=_SHARED)

    def require(self, name: str, flag: str = "") -> None:
        self.refuse()

    def only(self, allowed: Collection[str]) -> Table:
        self.refuse()

    def spelled_as(self, names: object) -> Table:
        self.refuse()


def recoded(table: Table, options: ReadOptions, source: object) -> Table:
    """`source` is what a message calls the data."""
    if not (options.rename or options.recode):
        return table
    result: Table
    rules = msgspec.msgpack.encode((sorted(options.rename), sorted(options.recode)))
    try:
        result = _ordinary(table, options, source)
    except InputError as error:
        result, rules = Misfit(f'in "{source}", {error}'), rules + table.fingerprint()
    result.format, result.recoding, result.unrecoded = table.format, rules, table
    if table.reread is not None:
        result.reread = partial(_row_by_row, table, options, source)
    return result


def _ordinary(table: Table, options: ReadOptions, source: object) -> Table:
    result, notes = _renamed(table, options), list(table.notes)
    columns, verbatim = result.columns(), table.verbatim
    for at, levels in _recodings(result, options).items():
        columns[at], absent = _with_levels(columns[at], levels)
        if absent and len(table):
            notes.append(
                f'in "{source}", column "{columns[at].name}" has no {quoted(absent)} for --recode.'
            )
        if columns[at].name == result.find(options.verbatim):
            verbatim = None
    result = Table.of(columns, table.rows)
    result.notes, result.verbatim = tuple(notes), verbatim
    return result


def _row_by_row(
    whole: Table, options: ReadOptions, source: object, names: Sequence[str], own: bool
) -> Table:
    """Only a header can make this fail, and a cell's level follows from that cell alone."""
    in_file = list(map(options.name_in_file, names))
    if whole.format in _WITHOUT_A_HEADER:
        recoded_too = [*names, *(column for column, _, _ in options.recode)]
        asked = [*recoded_too, *map(options.name_in_file, recoded_too)]
        table = _by_either_key(whole.row_by_row(list(dict.fromkeys(asked)), own), options)
        options = msgspec.structs.replace(options, rename=())
    else:
        # A header is sought by its names only in the analyst's own file.
        sought = _as_held(whole, names, in_file) if own else in_file
        table = whole.row_by_row(sought, own)
        if (held := _as_held(table, names, in_file)) != sought:
            table = whole.row_by_row(held, own)
    try:
        table = _renamed(table, options)
        recodings = _recodings(table, options)
    except InputError as error:
        Misfit(f'in "{source}", {error}').refuse()
    columns = table.columns()
    for at, levels in recodings.items():
        text = _text(columns[at])
        cells = text.replace(_matches(text, levels)).replace("", None)
        columns[at] = Column(columns[at].name, cells, table.rows, Written.blank(len(table)))
    return Table.of(columns, table.rows)


def _as_held(table: Table, names: Sequence[str], in_file: Sequence[str]) -> list[str]:
    """A file may have the agreed name already."""
    pairs = zip(names, in_file, strict=True)
    return [new if table.find(new) and not table.find(old) else old for new, old in pairs]


def _by_either_key(table: Table, options: ReadOptions) -> Table:
    """Records have no header to refuse. One that has a value under the new name keeps it."""
    new_names = {folded(old): new for old, new in options.rename}
    columns: dict[str, Column] = {}
    for column in sorted(table.columns(), key=lambda each: folded(each.name) in new_names):
        name = new_names.get(folded(column.name), column.name)
        cells = _text(column)
        if (first := columns.get(folded(name))) is not None:
            cells = as_series(first.stored).fill_null(cells)
        columns[folded(name)] = Column(name, cells, table.rows, Written.blank(len(table)))
    return Table.of(list(columns.values()), table.rows)


def _renamed(table: Table, options: ReadOptions) -> Table:
    """No name passes from one column to another, so a policy's names never change their meaning."""
    if isinstance(table, SparseTable):
        raise InputError("--rename and --recode cannot go with sparse data; leave them out.")
    new_names: dict[str, str] = {}
    for old, new in options.rename:
        if table.find(old) is None and table.find(new) is not None:
            continue
        own = table.names[_position(table, old, "--rename")]
        if new_names.setdefault(own, new) != new:
            raise InputError(f'--rename gives column "{own}" two names.')
    kept = {folded(name): name for name in table.names if name not in new_names}
    for old, new in new_names.items():
        if folded(new) in kept:
            raise InputError(
                f'--rename cannot call "{old}" "{new}", as there is a column '
                f'"{kept[folded(new)]}" already; choose another name.'
            )
        if folded(old) in kept:
            raise InputError(
                f'"{kept[folded(old)]}" would be taken for "{old}" after --rename; rename both.'
            )
    columns = [replace(each, name=new_names.get(each.name, each.name)) for each in table.columns()]
    return Table.of(columns, table.rows)


def _recodings(table: Table, options: ReadOptions) -> dict[int, dict[str, str]]:
    """The new level for each old one, by the column's position."""
    found: dict[int, dict[str, str]] = {}
    for column, old, new in options.recode:
        levels = found.setdefault(_position(table, column, "--recode"), {})
        if levels.setdefault(without_point(old), new) != new:
            raise InputError(f'--recode gives "{old}" of column "{column}" two levels.')
    return found


def _position(table: Table, name: str, flag: str) -> int:
    table.require(name, flag)
    own = table.find(name)
    if table.names.count(own) > 1:
        raise InputError(f'{flag} cannot tell apart the columns that are named "{name}".')
    return table.names.index(own)


def _with_levels(column: Column, levels: Mapping[str, str]) -> tuple[Column, list[str]]:
    """The column as if its file had the new levels, and the old ones that it lacks."""
    was, text = column.written or Written.blank(len(column.rows)), _text(column)
    matches = _matches(text, levels)
    # A model that has a mark as a level finds it even where the reading did not keep it.
    marks = _text(replace(column, written=replace(was, kept=tuple(MISSING))))
    cells, written = tidy_cells(text.replace(matches).fill_null(marks))
    to_numbers = all(not is_number(old) and is_number(new or "0") for old, new in levels.items())
    is_levels = was.is_levels and not to_numbers
    written = replace(written, is_levels=is_levels, kept=was.kept, seams=was.seams)
    present = set(map(without_point, matches))
    absent = [old for old in levels if old not in present]
    return Column(column.name, cells, column.rows, written), absent


def _text(column: Column) -> pl.Series:
    written = column.without_seams().written or Written.blank(len(column.rows))
    return written.text(as_series(column.stored))


def _matches(text: pl.Series, levels: Mapping[str, str]) -> dict[str, str]:
    keys = ((cell, without_point(cell)) for cell in text.drop_nulls().unique())
    return {cell: levels[key] for cell, key in keys if key in levels}
