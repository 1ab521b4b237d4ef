"""A private job's reading of a file, in which no row has a say in how another is read.

The ordinary reading is cleverer, and so unfit: it finds the header, the separator, a column's type
and its decimal mark from the rows. Here the header decides the layout, and a cell its own value.
"""

from collections.abc import Iterable, Sequence

import polars as pl

from splitfit_agent.files import notation
from splitfit_agent.files.decoding import Text, encoding_of, marked_encoding
from splitfit_agent.files.formats import (
    database_rows,
    delimited,
    excel,
    json_array,
    json_lines,
    labelled,
    libsvm,
    sqlite,
)
from splitfit_agent.files.raw_table import without_codes
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.source import Source
from splitfit_agent.tables.column import MISSING, is_categorical
from splitfit_agent.tables.table import Table
from splitfit_agent.tables.written import Written
from splitfit_core.columns.coding import folded
from splitfit_core.columns.numbered import LABEL


def read(source: Source, form: dict[str, str], options: ReadOptions, names: Sequence[str]) -> Table:
    """`form` is what the ordinary reading found. Columns that are not among `names` are empty."""
    if form["format"] == "Excel":
        header, columns = excel.named_columns(source.whole(), options, names)
    elif form["format"] == database_rows.FORMAT:
        rows = sqlite.rows_in(source.whole())
        header, columns = database_rows.named_columns(rows, options, names)
    elif form["format"] == "Parquet":
        from splitfit_agent.files.formats import parquet

        header, columns = parquet.named_columns(source.whole(), names)
    elif form["format"] in labelled.FORMATS:
        header, columns = labelled.named_columns(source.whole(), options, names)
    elif form["format"] == "JSON":
        records = json_array.records_of(source.whole(), _encoding(source, options.encoding))
        header, columns = json_lines.named_columns(records.items(), names)
    else:
        text = text_of(source, options)
        if form["format"] == "JSON Lines":
            header, columns = json_lines.named_columns(json_lines.records_of(text.lines()), names)
        elif LABEL in names and libsvm.has_only_labels(text.blocks()):
            return libsvm.parse(b"".join(text.blocks()))
        else:
            header, columns = delimited.named_columns(text, options, names, form["separator"])
    return _table([name.strip() for name in header], columns, options)


def text_of(source: Source, options: ReadOptions) -> Text:
    return Text(source, _encoding(source, options.encoding))


def _encoding(source: Source, stated: str | None) -> str | None:
    """One byte in any cell could make the stated one hold, so it always does."""
    if stated and b"a,\n".decode(stated, errors="replace") == "a,\n":
        return marked_encoding(source) or stated
    return encoding_of(source, stated)


def _table(header: list[str], columns: dict[int, pl.Series], options: ReadOptions) -> Table:
    rows = max(map(len, columns.values()), default=0)
    cells = [pl.repeat(None, rows, dtype=pl.String, eager=True)] * len(header)
    for at, column in columns.items():
        own = ("", folded(header[at]))
        kept = (mark for name, mark in options.marks_kept_in_file if folded(name) in own)
        cells[at] = _values(column, MISSING if is_categorical(column) else kept, options)
    return Table(header, cells, pl.int_range(rows, eager=True), [Written.blank(rows)] * len(cells))


def _values(cells: pl.Series, kept: Iterable[str], options: ReadOptions) -> pl.Series:
    """Floats if the file's schema says so, and otherwise text. `kept` marks are not missing."""
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
    else:
        cells = cells.cast(pl.String).str.strip_chars()
        missing = cells.is_in(["", *set(MISSING).difference(kept)])
        missing |= cells.str.to_lowercase().is_in([mark.lower() for mark in options.na])
        cells = notation.by_cell(cells.set(missing.fill_null(False), None), options.decimal)
    return without_codes(cells, options.na)
