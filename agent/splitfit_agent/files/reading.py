"""A file of any format to a table. Its contents say which format, and never its name."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from msgspec.structs import replace

from splitfit_agent.files import row_by_row
from splitfit_agent.files.decoding import Text, encoding_of
from splitfit_agent.files.formats import delimited, excel, json_lines, libsvm
from splitfit_agent.files.raw_table import tabulate
from splitfit_agent.files.read_options import DETECT, ReadOptions
from splitfit_agent.files.source import Source, opened
from splitfit_agent.tables.table import Table
from splitfit_core.errors import InputError


def read_table(path: Path | str, options: ReadOptions = DETECT) -> Table:
    """Only faults of the whole file are refused here. Those of a column wait until it is used."""
    return read_with_form(path, options)[0]


def read_with_form(path: Path | str, options: ReadOptions) -> tuple[Table, dict[str, str]]:
    """The table, and what was found out about the file on the way."""
    with _blaming(path), opened(Path(path)) as source:
        table, form = _parse(source, options)
    return _rereadable(table, form, source, path, options)


def read_stream(stream: BinaryIO, name: str, options: ReadOptions) -> Table:
    """All of it, to its end. `name` is what a message calls it."""
    data = stream.read()
    source = Source(io.BytesIO(data), len(data))
    with _blaming(name):
        table, form = _parse(source, options)
    return _rereadable(table, form, source, name, options)[0]


def _rereadable(
    table: Table, form: dict[str, str], source: Source, path: Path | str, options: ReadOptions
) -> tuple[Table, dict[str, str]]:
    table.format, place = form["format"], Path(path).absolute()

    def reread(names: Sequence[str], own: bool) -> Table:
        with _blaming(path), source.again(place) as same:
            return row_by_row.read(same, form, replace(options, seek_header=own), names)

    # A line of LIBSVM is read by itself as it is.
    table.reread = None if table.format == "LIBSVM" else reread
    return table, form | ({"compression": "gzip"} if source.packed else {})


@contextmanager
def _blaming(path: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(
            f'cannot read "{path}": {error}', shareable=f"cannot read its file: {error.shareable}"
        ) from None


def _parse(source: Source, options: ReadOptions) -> tuple[Table, dict[str, str]]:
    opening = source.opening()
    if excel.is_workbook(opening):
        raw = excel.parse(source.whole(), options)
    elif opening.startswith(b"PAR1") and b"\0" in opening[:4096]:
        # Only a site with such a file pays for importing pyarrow.
        from splitfit_agent.files.formats import parquet

        raw = parquet.parse(source.whole())
    else:
        encoding = encoding_of(source, options.encoding)
        table, form = _parse_text(Text(source, encoding), options)
        return table, form | {"encoding": encoding or "cp1252, assumed; see --encoding"}
    return tabulate(raw, options), raw.form


def _parse_text(text: Text, options: ReadOptions) -> tuple[Table, dict[str, str]]:
    if options.separator is None and libsvm.is_libsvm(text.blocks()):
        return libsvm.parse(b"".join(text.blocks())), {"format": "LIBSVM"}
    if json_lines.is_json(b"".join(islice(text.blocks(), 2))):
        raw = json_lines.parse(b"".join(text.blocks()), options.decimal)
    else:
        raw = delimited.parse(text, options)
    return tabulate(raw, options), raw.form
