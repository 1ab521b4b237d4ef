"""JSON Lines, one object to a row, to a raw table."""

import io
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import polars as pl

from splitfit_agent.files import file_limits, notation
from splitfit_agent.files.raw_table import RawTable
from splitfit_core.columns.coding import folded
from splitfit_core.errors import InputError

Record = dict[str, object]


def is_json(data: bytes) -> bool:
    return re.match(rb'\s*(\[\s*)?\{\s*("[^"\n]*"\s*:|\})', data) is not None


def is_record(line: bytes) -> bool:
    """Whether it is whole, and not whether it is valid as a row."""
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def parse(data: bytes, decimal: str | None = None) -> RawTable:
    """polars would refuse Python's NaN, and cannot be stopped at a limit on the keys."""
    return raw_table(dict(records_of(io.BytesIO(data))), len(data), decimal, "JSON Lines")


def records_of(lines: Iterable[bytes]) -> Iterator[tuple[int, Record]]:
    return ((n, _record(line, n)) for n, line in enumerate(lines, 1) if line.strip())


def raw_table(records: dict[int, Record], size: int, decimal: str | None, kind: str) -> RawTable:
    names = list(dict.fromkeys(name for record in records.values() for name in record))
    file_limits.check_cells(len(records), len(names), size)
    columns = [_cells([record.get(name) for record in records.values()]) for name in names]
    if decimal == "comma" or any(map(notation.may_differ, columns)):
        for at, name in enumerate(names):
            if columns[at].dtype == pl.String:
                typed = pl.Series([type(each.get(name)) is float for each in records.values()])
                columns[at] = notation.beyond_doubt(columns[at]).zip_with(typed, columns[at])
    rows = pl.Series(list(records))
    return RawTable(list(map(_text, names)), lambda: [columns], rows, {"format": kind})


def named_columns(
    records: Iterable[tuple[int, Record]], names: Sequence[str]
) -> tuple[list[str], dict[int, pl.Series]]:
    """Every name is a column, or the one row that had some key would show by the job's running."""
    names, fold = list(dict.fromkeys(names)), cache(folded)
    named, columns = set(names), [list[str | None]() for _ in names]
    for _, written in records:
        record = {_text(key).strip(): value for key, value in written.items()}
        respelled = {fold(key): value for key, value in record.items() if key not in named}
        for name, column in zip(names, columns, strict=True):
            value = record.get(name, respelled.get(fold(name)))
            column.append(notation.typed(value) if type(value) is float else _cell(value))
    return names, {at: pl.Series(column, dtype=pl.String) for at, column in enumerate(columns)}


def _record(line: bytes, number: int) -> Record:
    try:
        record = json.loads(line, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        fault = "is not one JSON object with each key once; JSON Lines has one on every line."
        raise InputError(f"line {number} {fault}", shareable=f"a line {fault}")
    return record


def without_repeats(pairs: list[tuple[str, object]]) -> Record | None:
    record = dict(pairs)
    return record if len(record) == len(pairs) else None


def _cells(values: list[object]) -> pl.Series:
    cells = pl.Series(list(map(_cell, values)), dtype=pl.String)
    # A JSON number's point is a decimal point, whatever the text in other columns suggests.
    kinds = set(map(type, values)) - {type(None), int}
    return cells.cast(pl.Float64) if kinds == {float} else cells


def _cell(value: object) -> str | None:
    return None if value is None else _text(value)


def _text(value: object) -> str:
    # An escape can spell half of a surrogate pair, which UTF-8 cannot hold.
    return unicodedata.normalize("NFC", str(value)).encode(errors="replace").decode()
