"""Cells as a file of any format holds them, and the table that they make."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import polars as pl

from splitfit_agent.files import notation
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.tables.batches import Pieces, gather
from splitfit_agent.tables.column import Column, is_categorical, trimmed
from splitfit_agent.tables.table import Table
from splitfit_agent.tables.written import Forms, Recorder, Written, marks_in
from splitfit_core.columns.coding import is_number
from splitfit_core.errors import InputError

Columns = dict[int, pl.Series]
Found = dict[int, tuple[pl.Series, Written | None]]


@dataclass(frozen=True)
class RawTable:
    names: list[str]
    batches: Callable[[], Iterable[list[pl.Series]]]
    """Each call is a pass over the rows, in one batch of columns or more.

    A Categorical or an Enum stays levels, and text keeps its spelling.
    """
    rows: pl.Series
    """The number by which messages refer to each row."""
    form: dict[str, str]
    """What was found out about the file, for people to read."""
    notes: tuple[str, ...] = ()
    """What its owner should know of how it was read."""


class _NotPlainError(Exception):
    pass


def numbered(count: int) -> list[str]:
    return [str(position + 1) for position in range(count)]


def tabulate(raw: RawTable, options: ReadOptions) -> Table:
    if not raw.names:
        raise InputError("it has no header.")
    names = {at: name.strip() for at, name in enumerate(raw.names)}
    kept: dict[int, pl.Series] = {}
    marks: dict[int, dict[int, Forms]] = {}
    of_levels: set[int] = set()

    def written() -> Iterator[Columns]:
        for number, columns in enumerate(raw.batches()):
            of_levels.update(at for at, column in enumerate(columns) if is_categorical(column))
            columns = [each.cast(pl.String) if is_categorical(each) else each for each in columns]
            kept[number] = rows = _rows_to_keep(columns, options)
            if not rows.all():
                columns = [column.filter(rows) for column in columns]
            batch = {at: trimmed(column, options.na) for at, column in enumerate(columns)}
            if number not in marks:
                marks[number] = {
                    at: marks_in(column, options.na)
                    for at, column in enumerate(columns)
                    if batch[at].null_count() > column.null_count()
                }
            yield batch

    def gathered(pieces: Pieces) -> Found:
        recorder, recorded = Recorder(), set[int]()

        def recording() -> Iterator[Mapping[int, pl.Series]]:
            for number, batch in enumerate(pieces()):
                if number not in recorded:
                    recorded.add(number)
                    recorder.add(batch, marks[number])
                yield batch

        found: Found = {}
        for at, cells in gather(recording, len(raw.rows)).items():
            spelled = recorder.pop(at)
            found[at] = cells, spelled and (spelled.as_levels() if at in of_levels else spelled)
        return found

    expects_commas = "comma" in (options.decimal, options.usual_decimal)

    def plain() -> Iterator[Columns]:
        for batch in written():
            if expects_commas or any(map(notation.may_differ, batch.values())):
                raise _NotPlainError
            yield batch

    found, decimals = None, dict[int, str | None]()
    with suppress(_NotPlainError):
        found = gathered(plain)
    if found is None:
        decimals = notation.marks_of(written(), names, options.decimal, options.usual_decimal)
        found = gathered(_in_notation(written, decimals))

    used = [at for at, name in names.items() if name or _holds_data(found[at][0], first=at == 0)]
    if not used:
        raise InputError("it has no header.")
    rows = raw.rows.filter(pl.concat(kept.values()))

    def column(at: int, cells: pl.Series, spelled: Written | None) -> Column:
        return Column(names[at], without_codes(cells, options.na), rows, spelled)

    table = Table.of([column(at, *found.pop(at)) for at in used], rows)
    table = table.keeping(options.marks_kept_in_file)
    table.has_decimal_commas, table.notes = "comma" in decimals.values(), raw.notes
    wanted = options.verbatim
    if wanted and (name := table.find(options.name_in_file(wanted)) or table.find(wanted)):
        at = next(at for at in used if names[at] == name)
        text = pl.concat(columns[at] for columns in raw.batches())
        if text.dtype == pl.String:
            table.verbatim = text.filter(pl.concat(kept.values())).str.strip_chars()
    return table


def _in_notation(written: Callable[[], Iterator[Columns]], marks: dict[int, str | None]) -> Pieces:
    return lambda: (
        {at: notation.rewritten(cells, marks[at]) for at, cells in batch.items()}
        for batch in written()
    )


def _rows_to_keep(columns: list[pl.Series], options: ReadOptions) -> pl.Series:
    # With one column, an empty row is how a missing value is written.
    kept = pl.repeat(options.keep_empty_rows or len(columns) == 1, len(columns[0]), eager=True)
    for column in columns:
        if kept.all():
            break
        if column.dtype == pl.String:
            kept |= (column.str.strip_chars() != "").fill_null(False)
        else:
            kept |= column.is_not_null()
    return kept


def _holds_data(cells: pl.Series, first: bool) -> bool:
    """Of a column with no name. R and pandas write the rows' names first."""
    whole = cells.dtype == pl.String or (cells == cells.round()).all()
    row_names = first and whole and not cells.has_nulls() and cells.is_unique().all()
    return bool(cells.count()) and not row_names


def without_codes(cells: pl.Series, na: tuple[str, ...]) -> pl.Series:
    """`--na -200` also means -200.0."""
    codes = [float(mark) for mark in na if is_number(mark)]
    if not codes:
        return cells
    coded = cells.cast(pl.Float64, strict=False).is_in(codes)
    return cells.set(coded.fill_null(False), None)
