"""Bytes of any format to a table. The contents say which format, and never the file's name."""

from itertools import islice

from splitfit_agent.files.decoding import Text, encoding_of
from splitfit_agent.files.formats import delimited, excel, json_lines, libsvm
from splitfit_agent.files.raw_table import tabulate
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.source import Source
from splitfit_agent.tables.table import Table
from splitfit_core.libraries import require

Form = dict[str, str]
"""What was found out about a file, for people to read."""


def is_text(source: Source) -> bool:
    opening = source.opening()
    return not excel.is_workbook(opening) and not _is_parquet(opening)


def parse(source: Source, options: ReadOptions) -> tuple[Table, Form]:
    opening = source.opening()
    if excel.is_workbook(opening):
        raw = excel.parse(source.whole(), options)
    elif _is_parquet(opening):
        require("reading Parquet", "pyarrow")
        from splitfit_agent.files.formats import parquet

        raw = parquet.parse(source.whole())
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
