"""The rows of one file that are in a window, which may be all of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl
from msgspec.structs import replace

from splitfit_agent.files.decoding import Text, encoding_of
from splitfit_agent.files.formats import recognition, row_by_row, sqlite
from splitfit_agent.files.formats.recognition import Form
from splitfit_agent.files.logs.excerpt import excerpt_of
from splitfit_agent.files.logs.window import Sieve, Window
from splitfit_agent.files.marks import Mark
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.source import Source, opened
from splitfit_agent.tables.table import Table
from splitfit_core.errors import InputError


def read_marked(
    path: Path, mark: Mark | None, options: ReadOptions, window: Window
) -> tuple[Table, Form]:
    opener = sqlite.opened if sqlite.is_file(path) else opened
    with blaming(path), opener(path, mark) as source:
        table, form = read_source(source, path, options, window)
    table.notes += mark.notes(path) if mark else ()
    return table, form


def read_source(
    source: Source, path: Path, options: ReadOptions, window: Window
) -> tuple[Table, Form]:
    sieve, place = Sieve(window), path.absolute()
    table, form = _recent(source, options, sieve) if window else recognition.parse(source, options)

    def reread(names: Sequence[str], own: bool) -> Table:
        with blaming(path), source.again(place) as same:
            return _row_by_row(same, form, replace(options, seek_header=own), names, window)

    table.format = form["format"]
    table.notes = (*(f'in "{path}", {note}' for note in table.notes), *sieve.notes(path))
    if window.rows is not None:
        table.reread = _refuse_a_private_job
    elif table.format != "LIBSVM":  # A line of that is read by itself as it is.
        table.reread = reread
    return table, form | ({"compression": source.compression} if source.compression else {})


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(
            f'cannot read "{path}": {error}', shareable=f"cannot read its file: {error.shareable}"
        ) from None


def _recent(source: Source, options: ReadOptions, sieve: Sieve) -> tuple[Table, Form]:
    if not recognition.is_text(source):
        table, form = recognition.parse(source, options)
        recent = _sifted(table, sieve)
        recent.notes = table.notes
        return recent, form
    encoding = encoding_of(source, options.encoding)
    excerpt = excerpt_of(Text(source, encoding), options, sieve)
    with excerpt.placing_errors():
        table, form = recognition.parse(excerpt.source(), excerpt.options)
    if "header" in form and options.header:
        form["header"] = f"row {excerpt.numbers[0]}"
    return excerpt.placed(table), form | recognition.encoded_as(encoding)


def _row_by_row(
    source: Source, form: Form, options: ReadOptions, names: Sequence[str], window: Window
) -> Table:
    if not window:
        return row_by_row.read(source, form, options, names)
    if not recognition.is_text(source):
        table = row_by_row.read(source, form, options, [*names, window.column])
        return _sifted(table, Sieve(window))
    excerpt = excerpt_of(row_by_row.text_of(source, options), options, Sieve(window))
    return excerpt.shown(row_by_row.read(excerpt.source(), form, excerpt.options, names))


def _sifted(table: Table, sieve: Sieve) -> Table:
    """For the formats that can only be read whole."""
    window, rows = sieve.window, np.arange(len(table))
    if window.column:
        table.require(window.column, "--time-column")
        cells = table.column(window.column).cells.cast(pl.String).fill_null("")
        rows = np.flatnonzero(list(map(sieve.admits, table.rows, cells)))
    return table.take(rows[-window.rows :] if window.rows else rows)


def _refuse_a_private_job(names: Sequence[str], own: bool) -> Table:
    raise InputError(
        "--epsilon cannot go with --last-rows, under which one row pushes another out; keep to "
        "recent rows with --time-column and --last."
    )
