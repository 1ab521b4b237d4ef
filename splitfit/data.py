"""Data as Python holds it, as a site's table."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from splitfit_agent.read_options import DETECT, ReadOptions
from splitfit_agent.reading import read_table
from splitfit_agent.sparse_table import SparseTable
from splitfit_agent.table import Table
from splitfit_core.errors import InputError
from splitfit_core.numbered import LABEL


def table_of(data: Any, options: ReadOptions = DETECT, *, lend: bool = False) -> Table:
    """A file, a data frame, a mapping of columns, a matrix, or a pair of one of those and labels.

    A matrix's columns are named 1, 2, ..., and a pair's labels are the column "label". If the
    caller can `lend` a matrix, unchanged for as long as the table is used, it need not be copied.
    """
    if isinstance(data, str | PathLike):
        return read_table(Path(data), options)
    if hasattr(data, "tensors"):  # torch's TensorDataset
        data = tuple(data.tensors)
    data = _computed(data)
    x, y = data if isinstance(data, tuple) and len(data) == 2 else (data, None)
    if sparse.issparse(x):
        return SparseTable.from_sparse(
            x, np.zeros(cast(Any, x).shape[0]) if y is None else _labels(y)
        )
    columns = _columns(x)
    lent = set(columns) if lend and _is_finite_matrix(x) else ()
    if y is not None:
        if LABEL in columns:
            raise InputError(f'a feature is named "{LABEL}", as the labels are; rename it.')
        columns[LABEL] = _labels(y)
    return Table.from_columns(columns, lent)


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


def _is_finite_matrix(x: Any) -> bool:
    if type(x) is not np.ndarray or x.dtype not in (np.float32, np.float64):
        return False
    # One NaN or infinity spoils a sum. So may an overflow, which costs only a copy.
    with np.errstate(all="ignore"):
        return bool(np.isfinite(x.sum()))


def _columns(x: Any) -> dict[str, NDArray[Any]]:
    if isinstance(x, pl.LazyFrame):
        x = x.collect()
    if isinstance(x, Mapping) or hasattr(x, "columns"):
        names = list(x if isinstance(x, Mapping) else x.columns)
        if len(set(map(str, names))) < len(names):
            raise InputError("two columns have the same name; rename one.")
        return {str(name): _array(x[name]) for name in names}
    matrix = _array(x)
    if matrix.ndim != 2:
        raise InputError(
            "a site is a file, a data frame, a mapping of columns or a pair (X, y), where X has "
            f"two dimensions; this {type(x).__name__} has {matrix.ndim}."
        )
    return {str(number): column for number, column in enumerate(matrix.T, 1)}


def _labels(y: Any) -> NDArray[Any]:
    labels = _array(y)
    return labels[:, 0] if labels.shape[1:] == (1,) else labels


def _array(values: Any) -> NDArray[Any]:
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = values.double() if values.is_floating_point() else values
        return np.asarray(values.to_dense().numpy())
    return np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)
