"""Data as Python holds it, as a site's table."""

import sys
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from splitfit.inputs.containers import ColumnValues, array_of, cells_of
from splitfit_agent.files.databases.database import refuse_as_a_file
from splitfit_agent.files.read_options import DETECT, ReadOptions
from splitfit_agent.files.reading import read_table
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.table import Table
from splitfit_core.columns.numbered import LABEL
from splitfit_core.errors import InputError


class Positions(NamedTuple):
    """How to name columns that have only positions."""

    first: int = 1
    prefix: str = ""


def table_of(
    data: Any,
    options: ReadOptions = DETECT,
    *,
    lend: bool = False,
    positions: Positions | None = None,
) -> Table:
    """A file, a data frame, a mapping of columns, a matrix, or a pair of one of those and labels.

    A matrix's columns are named 1, 2, ..., and a pair's labels are the column "label". If the
    caller can `lend` a matrix, unchanged for as long as the table is used, it need not be copied.
    """
    if isinstance(data, str | PathLike):
        refuse_as_a_file(data)
        return read_table(Path(data), options)
    if hasattr(data, "tensors"):  # torch's TensorDataset
        data = tuple(data.tensors)
    data = _computed(data)
    x: Any
    x, y = data if isinstance(data, tuple) and len(data) == 2 else (data, None)
    if is_sparse(x):
        labels = np.zeros(x.shape[0]) if y is None else _labels(y)
        table = SparseTable.from_sparse(x, labels, (positions or Positions()).first)
        return table.keeping(options.kept_marks)
    columns = _columns(x)
    if positions is not None:
        numbered = enumerate(columns.values(), positions.first)
        columns = {f"{positions.prefix}{number}": column for number, column in numbered}
    lent = set(columns) if lend and _is_finite_matrix(x) else ()
    if y is not None:
        if LABEL in columns:
            raise InputError(f'a feature is named "{LABEL}", as the labels are; rename it.')
        columns[LABEL] = _labels(y)
    return Table.from_columns(columns, lent).keeping(options.kept_marks)


def first_column(data: Any) -> int | None:
    """The number of its first column, if its columns have only positions."""
    x = data[0] if isinstance(data, tuple) and len(data) == 2 else data
    if isinstance(x, Mapping | pl.DataFrame | pl.LazyFrame):
        return None
    if hasattr(x, "columns"):
        return 0 if list(x.columns) == list(range(len(x.columns))) else None
    return 1 if isinstance(x, list) or hasattr(x, "shape") or hasattr(x, "tensors") else None


def _computed(data: Any) -> Any:
    """Dask collections are computed in one go, or their columns could come from different runs."""
    if not _holds_dask(data):
        return data
    from dask.base import compute

    return compute(data)[0]


def _holds_dask(data: Any) -> bool:
    if isinstance(data, Mapping | tuple):
        return any(map(_holds_dask, data.values() if isinstance(data, Mapping) else data))
    return hasattr(data, "__dask_graph__")


def is_sparse(x: Any) -> bool:
    """Whoever made such a matrix has imported SciPy, which need not be installed otherwise."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(x))


def _is_finite_matrix(x: Any) -> bool:
    if type(x) is not np.ndarray or x.dtype not in (np.float32, np.float64):
        return False
    # One NaN or infinity spoils a sum. So may an overflow, which costs only a copy.
    with np.errstate(all="ignore"):
        return bool(np.isfinite(x.sum()))


def _columns(x: Any) -> dict[str, ColumnValues]:
    if isinstance(x, pl.LazyFrame):
        x = x.collect()
    if isinstance(x, Mapping) or hasattr(x, "columns"):
        names = list(x if isinstance(x, Mapping) else x.columns)
        if len(set(map(str, names))) < len(names):
            raise InputError("two columns have the same name; rename one.")
        return {str(name): cells_of(x[name]) for name in names}
    matrix = array_of(x)
    if matrix.ndim != 2:
        raise InputError(
            "a site is a file, a data frame, a mapping of columns or a pair (X, y), where X has "
            f"two dimensions; this {type(x).__name__} has {matrix.ndim}."
        )
    return {str(number): column for number, column in enumerate(matrix.T, 1)}


def _labels(y: Any) -> ColumnValues:
    if hasattr(y, "columns") and len(y.columns) == 1:
        return cells_of(y[y.columns[0]])
    labels = cells_of(y)
    return labels[:, 0] if isinstance(labels, np.ndarray) and labels.shape[1:] == (1,) else labels
