"""Rows fetched from a database, as bytes in memory, which are then read as a typed file's are.

Each row is packed by itself, so the bytes of a table that has only gained rows begin as before.
"""

import datetime
import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import islice

import msgspec
import polars as pl

from splitfit_agent.files import file_limits
from splitfit_agent.files.named_header import places
from splitfit_agent.files.raw_table import RawTable
from splitfit_agent.files.read_options import ReadOptions
from splitfit_core.errors import InputError

FORMAT = "database"
MAGIC = b"\0splitfit rows\0"

_Cell = int | float | str | None
_LENGTH_BYTES = 4
_BATCH_CELLS = 2**18
"""So many are held as Python's objects at once."""


def packed(rows: Iterable[Iterable[object]]) -> Iterator[bytes]:
    """The first row is the columns' names."""
    size = 0
    for row in rows:
        data = msgspec.msgpack.encode([_plain(cell) for cell in row])
        size += len(data)
        file_limits.check_size(size)
        yield len(data).to_bytes(_LENGTH_BYTES) + data


def parse(data: bytes, options: ReadOptions) -> RawTable:
    rows = _unpacked(data)
    names = list(map(str, next(rows, ())))
    file_limits.check_columns(len(names))
    pieces: list[list[pl.Series]] = [[] for _ in names]
    count = 0
    while names and (batch := list(islice(rows, _BATCH_CELLS // len(names)))):
        count += len(batch)
        for piece, cells in zip(pieces, zip(*batch, strict=True), strict=True):
            piece.append(_series(cells, options))
    columns = [_joined(piece, options) for piece in pieces]
    numbers = pl.int_range(1, count + 1, eager=True)
    return RawTable(names, lambda: [columns], numbers, {"format": FORMAT})


def named_columns(
    data: bytes, options: ReadOptions, names: Sequence[str]
) -> tuple[list[str], dict[int, pl.Series]]:
    """As text, since in SQLite one cell could change the type of its column."""
    rows = _unpacked(data)
    header = list(map(str, next(rows, ())))
    columns: dict[int, list[_Cell]] = {at: [] for at in places(header, names)}
    for row in rows:
        for at, cells in columns.items():
            cells.append(row[at])
    return header, {at: _text(cells, options) for at, cells in columns.items()}


def _plain(cell: object) -> _Cell:
    """Spelled as the same value in Parquet is, so that sites with either agree."""
    if isinstance(cell, Decimal):
        # Databases keep long IDs so, and a float would drop their last digits.
        is_whole = cell.is_finite() and cell == cell.to_integral_value()
        cell = int(cell) if is_whole else float(cell)
    match cell:
        case None | str():
            return cell
        case bool():
            return "true" if cell else "false"
        case float():
            return None if math.isnan(cell) else cell
        case int() if -(2**63) <= cell < 2**63:
            return cell
        case datetime.datetime():
            moment = cell.astimezone(datetime.UTC) if cell.tzinfo else cell
            return moment.isoformat(" ", "microseconds")
        case datetime.time():
            return cell.isoformat()
        case memoryview():
            return str(bytes(cell))
    return str(cell)


def _unpacked(data: bytes) -> Iterator[list[_Cell]]:
    decode, view = msgspec.msgpack.Decoder(list[_Cell]).decode, memoryview(data)
    end, width = len(MAGIC), None
    while end < len(data):
        start = end + _LENGTH_BYTES
        end = start + int.from_bytes(view[end:start])
        try:
            row = decode(view[start:end])
        except (msgspec.DecodeError, UnicodeDecodeError):
            row = []
        width = width or len(row)
        if not row or len(row) != width:
            raise InputError("its rows are damaged or cut short.")
        yield row


def _series(cells: Sequence[_Cell], options: ReadOptions) -> pl.Series:
    kinds = set(map(type, cells))
    if str in kinds:
        return _text(cells, options)
    return pl.Series(cells, dtype=pl.Float64 if float in kinds else pl.Int64)


def _joined(pieces: list[pl.Series], options: ReadOptions) -> pl.Series:
    if any(piece.dtype == pl.String for piece in pieces):
        pieces = [p if p.dtype == pl.String else _text(p.to_list(), options) for p in pieces]
    elif any(piece.dtype == pl.Float64 for piece in pieces):
        pieces = [piece.cast(pl.Float64) for piece in pieces]
    return pl.concat(pieces, rechunk=True) if pieces else pl.Series(dtype=pl.Float64)


def _text(cells: Sequence[_Cell], options: ReadOptions) -> pl.Series:
    mark = "," if options.decimal == "comma" else "."

    def spelled(cell: _Cell) -> str | None:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", mark)
        return None if cell is None else str(cell)

    return pl.Series(list(map(spelled, cells)), dtype=pl.String).str.normalize("NFC")
