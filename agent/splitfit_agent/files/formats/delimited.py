"""Text with a separator between its cells, to a raw table."""

import contextlib
import csv
import io
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from splitfit_agent.files import file_limits
from splitfit_agent.files.decoding import Text
from splitfit_agent.files.header import SAMPLED_ROWS, extent, filled, find_header, has_numbers
from splitfit_agent.files.named_header import MOST_TITLES, held, holds_all, is_header, places
from splitfit_agent.files.raw_table import RawTable, numbered
from splitfit_agent.files.read_options import SEPARATORS, ReadOptions
from splitfit_core.errors import InputError

if TYPE_CHECKING:
    from _csv import Reader

Counts = NDArray[np.int32]
Lines = Callable[[], Iterator[bytes]]
"""Each call is a pass over the text."""

_SAMPLED_BYTES = 2**20
# Cells take several times more memory as text than as numbers, so only a batch is held as text.
BATCH_CELLS = 2**18
_FEWEST_IN_BATCH = 500
"""Rows. Each column of a batch takes a time of its own, however short it is."""
_EXCELS_NOTE = re.compile(rb'"?sep=([^"\n\x80-\xff])"?[,;]*\n')


class _Shape(NamedTuple):
    """For each record: its cells, those up to its last filled one, and the lines up to its end."""

    widths: Counts
    extents: Counts
    ends: Counts


def parse(text: Text, options: ReadOptions) -> RawTable:
    separator, skipped, sample = _sampled(text, options)
    title = _title_rows(sample, options)
    # A spreadsheet that took a file of semicolons for one of commas pads its lines with commas.
    padded = separator == ";" and sample[title][-1].endswith(",")

    def below(count: int) -> Iterator[bytes]:
        rest = islice(text.lines(), count, None)
        return (line.rstrip(b",\n") + b"\n" for line in rest) if padded else rest

    reader = records_of(below(skipped), separator, strict=False)
    for _ in range(title):
        next(reader)
    lines, first_row = partial(below, skipped + reader.line_num), skipped + title + 1

    header = next(reader, [])
    file_limits.check_columns(len(header))
    shape = _count_cells(lines, separator, first_row)
    widths, extents = shape.widths, shape.extents
    rows = np.arange(len(widths)) + first_row
    name = next((name for name, mark in SEPARATORS.items() if mark == separator), separator)
    form = {"format": "text", "separator": name, "header": f"row {first_row}"}
    if options.header and _rows_are_named(lines, separator, widths, extents):
        header, widths[0] = ["", *header], widths[0] + 1
        extents[0] += 1
        form["row names"] = "left out"

    width = max(int(extents[extents <= widths[0]].max(initial=0)), 1)
    _refuse_ragged(widths, extents, width, first_row, separator)
    # A blank line is no row, except where it is the only way to write an empty one.
    kept = (widths >= width) | (width == 1)
    kept[0] = not options.header
    batches = partial(_batches, lines, separator, shape, kept, width)
    if not options.header:
        return RawTable(numbered(width), batches, pl.Series(rows[kept]), form | {"header": "none"})
    return RawTable((header + [""] * width)[:width], batches, pl.Series(rows[kept]), form)


def find_layout(text: Text, options: ReadOptions) -> tuple[str, int, int]:
    """The separator, the lines to skip, and the records of a title below those."""
    separator, skipped, sample = _sampled(text, options)
    return separator, skipped, _title_rows(sample, options)


def _sampled(text: Text, options: ReadOptions) -> tuple[str, int, list[list[str]]]:
    separator, skipped = stated_layout(text, options)
    opening = _opening(islice(text.lines(), skipped, None))
    separator = separator or _choose_separator(opening, options)
    sample = _sample(opening, separator)
    if not any(map(filled, sample)):
        raise InputError("it has no header.")
    return separator, skipped, sample


def named_columns(
    text: Text, options: ReadOptions, names: Sequence[str], found: str
) -> tuple[list[str], dict[int, pl.Series]]:
    """The header alone decides the layout. With none, the separator is the one that was `found`."""
    separator, skipped = stated_layout(text, options)
    if options.header:
        opening = list(islice(text.lines(), skipped, skipped + MOST_TITLES))
        titles, separator = first_header(opening, separator, names, options)
        skipped += titles
        padded = separator == ";" and b"".join(opening[titles:][:1]).endswith(b",\n")
    else:
        separator = SEPARATORS.get(found, found)
        padded = separator == ";"
    latest = b""

    def lines() -> Iterator[bytes]:
        nonlocal latest
        for latest in islice(text.lines(), skipped, None):
            yield latest.rstrip(b",\x1a\n" if padded else b"\x1a\n") + b"\n"

    records = records_of(lines(), separator, strict=False)
    if options.header:
        header = next(records, [])
    else:
        header = numbered(file_limits.MOST_COLUMNS)
        header = header[: max(places(header, names), default=0) + 1]
    wanted = places(header, names)

    def cells(record: list[str]) -> list[str]:
        # R starts each row with a name, in quotes, and gives the header no cell for it.
        if options.header and len(record) == len(header) + 1:
            record = record[bool(record[-1].strip()) or latest.startswith(b'"') :]
        return [record[at] if at < len(record) else "" for at in wanted]

    pieces = {at: [pl.Series(dtype=pl.String)] for at in wanted}
    while batch := list(islice(map(cells, records), BATCH_CELLS // (len(wanted) + 1))):
        for at, piece in zip(wanted, zip(*batch, strict=True), strict=True):
            pieces[at].append(pl.Series(piece, dtype=pl.String))
    return header, {at: pl.concat(each, rechunk=True) for at, each in pieces.items()}


def first_header(
    opening: list[bytes], stated: str | None, names: Sequence[str], options: ReadOptions
) -> tuple[int, str]:
    """Its line and its separator."""
    separators = [stated] if stated else list(SEPARATORS.values())

    def read(line: bytes) -> tuple[bool, str]:
        rows = {
            mark: [cell.rstrip(",") for cell in next(records_of([line], mark, strict=False))]
            for mark in separators
        }
        # A title has spaces too.
        if not stated and not holds_all(rows[" "], names):
            del rows[" "]
        best = max(rows, key=lambda mark: (held(rows[mark], names), len(rows[mark]) > 1))
        return any(is_header(row, names, options) for row in rows.values()), best

    at = next((at for at, line in enumerate(opening) if read(line)[0]), 0)
    return at, read(opening[at])[1]


def stated_layout(text: Text, options: ReadOptions) -> tuple[str | None, int]:
    """The separator and the lines to skip, as far as the options or Excel's note give them."""
    separator, skipped = options.separator_mark, options.skip or 0
    if note := _EXCELS_NOTE.match(next(text.lines())):
        return separator or note[1].decode(), skipped or 1
    return separator, skipped


def _opening(lines: Iterable[bytes]) -> list[bytes]:
    opening, size = [], 0
    for line in lines:
        opening.append(line)
        if (size := size + len(line)) > _SAMPLED_BYTES:
            break
    return opening


def records_of(lines: Iterable[bytes], separator: str, *, strict: bool = True) -> "Reader":
    """A blank line is a record of no cells."""
    csv.field_size_limit(2**31 - 1)
    texts: Iterator[str] = map(bytes.decode, lines)
    if separator == " ":
        texts = (line.replace("\t", " ") for line in texts)
    trimmed = (line.rstrip(" \n") + "\n" for line in texts)
    return csv.reader(trimmed, delimiter=separator, skipinitialspace=True, strict=strict)


def _sample(opening: list[bytes], separator: str) -> list[list[str]]:
    return list(islice(records_of(opening, separator, strict=False), SAMPLED_ROWS))


def _title_rows(sample: list[list[str]], options: ReadOptions) -> int:
    return find_header(sample, has_names=options.header and options.skip is None)


def _choose_separator(opening: list[bytes], options: ReadOptions) -> str:
    def merit(separator: str) -> tuple[bool, bool, bool, bool, float, int]:
        sample = [[cell.rstrip(",") for cell in row] for row in _sample(opening, separator)]
        title = _title_rows(sample, options)
        header, *body = [row for row in sample[title:] if filled(row)] or [[""]]
        fitting = sum(extent(header) <= len(row) and extent(row) <= len(header) + 1 for row in body)
        share = fitting / len(body) if body else 1.0
        parts = len(header) > 1
        if separator == " ":
            # Otherwise it is likelier one column of text with spaces in it.
            parts = parts and share > 0.5 and any(map(has_numbers, body))
        # Under a wrong separator the header looks like a title, and a row like the header.
        like_a_row = title > 0 and any(cell[:1].isdigit() for cell in header)
        named = filled(header) > 1 and not (options.header and like_a_row)
        return parts, named, share > 0.5, separator != " ", share, -title

    merits = {separator: merit(separator) for separator in SEPARATORS.values()}
    best = max(merits, key=merits.__getitem__)
    # One column of `2,5` has no separator, and its commas must not be taken for one.
    return best if merits[best][0] else "\t"


def _count_cells(lines: Lines, separator: str, first_row: int) -> _Shape:
    """polars pads a short row without a word, so the standard library's reader counts the cells."""
    widths, extents, ends = array("i"), array("i"), array("i")
    reader = records_of(lines(), separator)
    try:
        for record in reader:
            widths.append(len(record))
            extents.append(extent(record))
            ends.append(reader.line_num)
    except csv.Error:
        fault = "has a quote that is never closed, or text after a closing quote."
        row = first_row + len(widths)
        raise InputError(f"row {row} {fault}", shareable=f"a row {fault}") from None
    if not any(extents):
        raise InputError("it has no header.")
    return _Shape(np.array(widths), np.array(extents), np.array(ends))


def _rows_are_named(lines: Lines, separator: str, widths: Counts, extents: Counts) -> bool:
    """R starts each row with a name, and gives the header no cell for it."""
    used = extents[1:] > 0
    if not (extents[1:] > widths[0]).any() or (widths[1:][used] != widths[0] + 1).any():
        return False
    records = islice(records_of(lines(), separator), 1, None)
    names = [record[0] for record in records if extent(record)]
    # An unquoted decimal comma also adds a cell to each row, so bare numbers must count the rows.
    counting = names == numbered(len(names))
    in_quotes = next(filter(None, map(bytes.lstrip, islice(lines(), 1, None)))).startswith(b'"')
    return len(set(names)) == len(names) and (counting or in_quotes or not has_numbers(names))


def _refuse_ragged(
    widths: Counts, extents: Counts, width: int, first_row: int, separator: str
) -> None:
    ragged = np.flatnonzero((extents > 0) & ((widths < width) | (extents > width)))
    if len(ragged):
        advice = (
            f"a cell that holds {separator!r} needs quotes. If the separator or the header was "
            "mistaken, give --separator or --skip."
        )
        raise InputError(
            f"row {first_row + ragged[0]} has {widths[ragged[0]]} cells, but the header has "
            f"{widths[0]}; {advice}",
            shareable=f"a row has more or fewer cells than the header; {advice}",
        )


def _batches(
    lines: Lines, separator: str, shape: _Shape, kept: NDArray[np.bool_], width: int
) -> Iterator[list[pl.Series]]:
    text, taken, size = lines(), 0, max(BATCH_CELLS // width, _FEWEST_IN_BATCH)
    for first in range(0, len(kept), size):
        batch = slice(first, first + size)
        end = int(shape.ends[batch][-1])
        data, taken = b"".join(islice(text, end - taken)), end
        yield _read_cells(data, separator, shape.widths[batch], kept[batch], width).get_columns()


def _read_cells(
    data: bytes, separator: str, widths: Counts, kept: NDArray[np.bool_], width: int
) -> pl.DataFrame:
    """As text, and under no header: polars would rename repeated names."""

    def read(source: bytes) -> pl.DataFrame:
        return pl.read_csv(source, has_header=False, separator=separator, infer_schema=False)

    # polars takes a quote only as a cell's first and last character. People also write `a, "b"`
    # and `5" nail`, so such files are first written anew with regular quotes.
    if separator != " " and (widths == width).all() and b' "' not in data and b'" ' not in data:
        # OSError is for a header that starts like "x^2", which polars takes for zlib data.
        with contextlib.suppress(pl.exceptions.PolarsError, OSError):
            if (frame := read(data)).shape == (len(widths), width):
                return frame.filter(pl.Series(kept))
    regular = io.StringIO()
    writer = csv.writer(regular, delimiter=separator, lineterminator="\n", quoting=csv.QUOTE_ALL)
    # The first row gives polars the width, even if no other follows.
    writer.writerow([""] * width)
    records = zip(records_of(io.BytesIO(data), separator), kept, strict=True)
    writer.writerows(record[:width] or [""] for record, keep in records if keep)
    return read(regular.getvalue().encode())[1:]


def lines_in_open_quote(text: Text, options: ReadOptions) -> int:
    """The lines of the last record, if the text ends inside one of its quoted cells."""
    separator, skipped = _separator_and_skipped(text, options)
    # Only a quote that is still open can swallow a blank line after the last.
    lines = chain(islice(text.lines(), skipped, None), [b"\n"])
    reader, begun, ended, last = records_of(lines, separator, strict=False), 0, 0, []
    for record in reader:
        begun, ended, last = ended, reader.line_num, record
    return ended - begun - 1 if last else 0


def is_cut_short(above: Text, options: ReadOptions, line: bytes) -> bool:
    """Whether the line after a text leaves a quote open, or has fewer cells than the rows."""
    separator, skipped = _separator_and_skipped(above, options)
    sample = _sample(_opening(islice(above.lines(), skipped, None)), separator)
    rows = [row for row in sample[_title_rows(sample, options) :] if filled(row)]
    record, *blank = records_of([line + b"\n", b"\n"], separator, strict=False)
    return not blank or len(record) < max(map(extent, rows[:1]), default=0)


def _separator_and_skipped(text: Text, options: ReadOptions) -> tuple[str, int]:
    separator, skipped = stated_layout(text, options)
    opening = _opening(islice(text.lines(), skipped, None))
    return separator or _choose_separator(opening, options), skipped
