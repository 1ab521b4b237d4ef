"""A text file cut down to its header and the rows of a window, before any of it is parsed.

So the old rows are never held, and have no say in how a column is read.
"""

import codecs
import io
import json
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice

import numpy as np
import polars as pl
from msgspec.structs import replace

from splitfit_agent.files import file_limits
from splitfit_agent.files.decoding import Text
from splitfit_agent.files.formats import delimited, json_lines, libsvm
from splitfit_agent.files.logs.window import Sieve
from splitfit_agent.files.named_header import MOST_TITLES
from splitfit_agent.files.raw_table import numbered
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.source import Source
from splitfit_agent.tables.table import Table
from splitfit_core.columns.coding import folded
from splitfit_core.errors import InputError

_Record = tuple[int, bytes]
"""A row's number, and its lines."""


@dataclass(frozen=True)
class _Log:
    rows: Iterator[_Record]
    time_of: Callable[[bytes], str]
    options: ReadOptions
    header: tuple[_Record, ...] = ()


@dataclass(frozen=True)
class Excerpt:
    data: bytes
    options: ReadOptions
    """With the layout that was found in the whole file."""
    numbers: pl.Series
    """In the whole file, of each record."""
    only_columns: bool
    """If so the window is empty, and the one row is there to show the columns."""

    def source(self) -> Source:
        return Source(io.BytesIO(self.data), len(self.data))

    def shown(self, table: Table) -> Table:
        return table.take(np.arange(0)) if self.only_columns else table

    def placed(self, table: Table) -> Table:
        """The table of `data`, with its rows numbered as in the whole file."""
        return self.shown(table.renumbered(self.numbers.gather(table.rows - 1)))

    @contextmanager
    def placing_errors(self) -> Iterator[None]:
        def place(found: re.Match[str]) -> str:
            return f"{found[1]} {self.numbers[int(found[2]) - 1]}"

        try:
            yield
        except InputError as error:
            message = re.sub(r"^(row|line) (\d+)", place, str(error))
            raise type(error)(message, shareable=error.shareable) from None


def excerpt_of(text: Text, options: ReadOptions, sieve: Sieve) -> Excerpt:
    window = sieve.window
    log = _log_of(text, options, window.column)
    kept, last = deque[_Record](maxlen=window.rows), None
    for last in log.rows:
        if not window.column or sieve.admits(last[0], log.time_of(last[1])):
            kept.append(last)
    specimen = [last] if last and not (kept or log.header) else []
    records = [*log.header, *kept, *specimen]
    # The mark keeps --encoding from being applied twice.
    data = b"".join([codecs.BOM_UTF8, *(lines for _, lines in records)])
    numbers = pl.Series([number for number, _ in records], dtype=pl.Int64)
    return Excerpt(data, log.options, numbers, bool(specimen))


def _log_of(text: Text, options: ReadOptions, column: str) -> _Log:
    def lines() -> Iterator[_Record]:
        return (each for each in enumerate(text.lines(), 1) if each[1].strip())

    if options.separator is None and libsvm.is_libsvm(text.blocks()):
        if column:
            raise InputError("LIBSVM data has no column for --time-column; give --last-rows.")
        rows = (each for each in lines() if not each[1].lstrip().startswith(b"#"))
        return _Log(rows, lambda _: "", options)
    if json_lines.is_json(b"".join(islice(text.blocks(), 2))):
        return _Log(lines(), _value_of(column), options)
    return _delimited(text, options, column)


def _value_of(column: str) -> Callable[[bytes], str]:
    fold = cache(folded)

    def value(line: bytes) -> str:
        with suppress(ValueError, RecursionError, AttributeError, StopIteration):
            record = json.loads(line)
            if (found := record.get(column)) is None:
                found = next(each for key, each in record.items() if fold(key) == fold(column))
            return str(found)
        return ""

    return value


def _delimited(text: Text, options: ReadOptions, column: str) -> _Log:
    if column and options.header:
        # The column's name finds the header, so no row has a say, as a private job needs.
        stated, skipped = delimited.stated_layout(text, options)
        opening = list(islice(text.lines(), skipped, skipped + MOST_TITLES))
        if not opening:
            raise InputError("it has no header.")
        seeking = replace(options, seek_header=True)
        above, separator = delimited.first_header(opening, stated, [column], seeking)
        skipped, titles = skipped + above, 0
    else:
        separator, skipped, titles = delimited.find_layout(text, options)
    records = _records(islice(text.lines(), skipped, None), separator, skipped + 1)
    first = next(islice(records, titles, None))
    padding = b",\n" if separator == ";" and first[1].endswith(b",\n") else b"\n"
    mark = separator.encode()

    def cells_of(record: bytes) -> list[str]:
        record = record.rstrip(padding)
        if b'"' in record or separator == " ":
            return next(delimited.records_of(record.splitlines(), separator, strict=False), [])
        return record.decode().split(separator)

    names = [name.strip() for name in cells_of(first[1])]
    at = _place_of(column, names if options.header else numbered(len(names))) if column else 0

    def time_of(record: bytes) -> str:
        cells = cells_of(record)
        # R starts each row with a name, and gives the header no cell for it.
        named = len(cells) == len(names) + 1 and bool(cells[-1].strip() or record[:1] == b'"')
        return cells[at + named] if at < len(cells) else ""

    rows = records if options.header else chain([first], records)
    # With one column, an empty row is how a missing value is written.
    if len(names) > 1:
        empty = b" \t\n" if options.keep_empty_rows else b' \t"' + padding + mark
        rows = (each for each in rows if each[1].strip(empty))
    layout = replace(options, separator=separator, skip=0)
    return _Log(rows, time_of, layout, (first,) if options.header else ())


def _place_of(column: str, names: list[str]) -> int:
    nothing = pl.Series(dtype=pl.Float64)
    header = Table(names, [nothing] * len(names), nothing)
    header.require(column, "--time-column")
    header.column(column)  # Refuses a name that two columns have.
    return names.index(header.find(column) or "")


def _records(lines: Iterator[bytes], separator: str, first: int) -> Iterator[_Record]:
    for number, line in enumerate(lines, first):
        yield number, _to_closing_quote(line, lines, separator, number) if b'"' in line else line


def _to_closing_quote(line: bytes, rest: Iterator[bytes], separator: str, row: int) -> bytes:
    taken = bytearray(line)

    def taking() -> Iterator[bytes]:
        yield line
        for more in rest:
            taken.extend(more)
            if len(taken) > file_limits.LONGEST_LINE:
                break
            yield more
        # Left alone, such a quote would hide every later row.
        raise InputError(
            f"row {row} has a quote that is never closed.",
            shareable="a row has a quote that is never closed.",
        )

    next(delimited.records_of(taking(), separator, strict=False))
    return bytes(taken)
