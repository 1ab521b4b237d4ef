"""Bytes of any format to a table. The contents say which format, and never the file's name."""

from itertools import islice

from splitfit_agent.files.decoding import Text, encoding_of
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
from splitfit_agent.files.raw_table import tabulate
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.source import Source
from splitfit_agent.tables.table import Table
from splitfit_core.libraries import require

Form = dict[str, str]
"""What was found out about a file, for people to read."""


def is_text(source: Source) -> bool:
    """Whether its rows are lines, to which more may be added."""
    opening = source.opening()
    if sqlite.is_database(opening):
        return False
    is_binary = excel.is_workbook(opening) or _is_parquet(opening) or labelled.kind_of(opening)
    return not is_binary and not json_array.is_array(source)


def parse(source: Source, options: ReadOptions) -> tuple[Table, Form]:
    opening = source.opening()
    if excel.is_workbook(opening):
        raw = excel.parse(source.whole(), options)
    elif sqlite.is_database(opening):
        raw = database_rows.parse(sqlite.rows_in(source.whole()), options)
    elif _is_parquet(opening):
        require("reading Parquet", "pyarrow")
        from splitfit_agent.files.formats import parquet

        raw = parquet.parse(source.whole())
    elif labelled.kind_of(opening):
        raw = labelled.parse(source.whole(), options)
    elif json_array.is_array(source):
        data = source.whole()
        records = json_array.records_of(data, encoding_of(source, options.encoding))
        raw = json_lines.raw_table(records, len(data), options.decimal, "JSON")
    else:
        encoding = encoding_of(source, options.encoding)
        table, form = _parse_text(Text(source, encoding), options)
        return table, form | encoded_as(encoding)
    return tabulate(raw, options), raw.form


def encoded_as(encoding: str | None) -> Form:
    return {"encoding": encoding or "cp1252, assumed; see --encoding"}


def _is_parquet(opening: bytes) -> bool:
    return opening.startswith(b"PAR1") and b"\0" in opening[:4096]


def _parse_text(text: Text, options: ReadOptions) -> tuple[Table, Form]:
    if options.separator is None and libsvm.is_libsvm(text.blocks()):
        return libsvm.parse(b"".join(text.blocks())), {"format": "LIBSVM"}
    if json_lines.is_json(b"".join(islice(text.blocks(), 2))):
        raw = json_lines.parse(b"".join(text.blocks()), options.decimal)
    else:
        raw = delimited.parse(text, options)
    return tabulate(raw, options), raw.form
