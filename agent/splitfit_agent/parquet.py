"""A Parquet file to a grid."""

import io

import numpy as np
import polars as pl

from splitfit_agent import file_limits
from splitfit_agent.grid import Grid
from splitfit_core.errors import InputError

_PANDAS_ROW_NAMES = "__index_level_0__"


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data[:4096]


def parse(data: bytes) -> Grid:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        rows, width = scan.select(pl.len()).collect().item(), len(scan.collect_schema())
        file_limits.check_cells(rows, width, len(data))
        stored = [each for each in scan.collect().get_columns() if each.name != _PANDAS_ROW_NAMES]
        columns = list(map(_cells, stored))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError("its Parquet data is damaged or cut short.") from None
    names = [column.name for column in stored]
    return Grid(names, lambda: [columns], pl.Series(np.arange(rows) + 1), {"format": "Parquet"})


def _cells(column: pl.Series) -> pl.Series:
    if column.dtype.is_integer():
        return column
    if column.dtype.is_numeric():
        return column.cast(pl.Float64)
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Duration):
        column = pl.Series([None if cell is None else str(cell) for cell in column.to_list()])
    return column.cast(pl.String).str.normalize("NFC")
