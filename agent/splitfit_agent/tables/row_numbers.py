"""How messages refer to rows: by number, and by file too if a table was read from several."""

from collections.abc import Sequence

import polars as pl


def in_file(rows: pl.Series, file: str | None) -> pl.Series:
    # A file's name need not be valid Unicode.
    name = file and file.encode(errors="backslashreplace").decode()
    frame = rows.cast(pl.Int64).to_frame("row")
    return frame.with_columns(file=pl.lit(name, pl.String).cast(pl.Categorical)).to_struct()


def concatenated(parts: Sequence[pl.Series]) -> pl.Series:
    if any(map(_names_files, parts)):
        parts = [rows if _names_files(rows) else in_file(rows, None) for rows in parts]
    return pl.concat(parts)


def place_of(rows: pl.Series, at: int) -> str:
    if not _names_files(rows):
        return f"row {rows[at]}"
    row, file = rows[at].values()
    return f'row {row} of "{file}"' if file else f"row {row}"


def _names_files(rows: pl.Series) -> bool:
    return isinstance(rows.dtype, pl.Struct)
