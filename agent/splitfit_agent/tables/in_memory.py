"""Values that come from Python, and not from a file, as a column's cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from splitfit_agent.tables.column import EXACT_IN_FLOAT64, is_categorical, tidy, trimmed
from splitfit_agent.tables.written import Recorder, Written, marks_in, typed_forms
from splitfit_core.errors import InputError

Values = NDArray[Any] | Sequence[Any] | pl.Series


def as_array(name: str, values: Values) -> NDArray[Any]:
    array = np.asarray(values)
    if array.ndim != 1:
        raise InputError(f'column "{name}" has {array.ndim} dimensions, not 1.')
    return array


def fits_floats(array: NDArray[Any]) -> bool:
    if array.dtype.kind in "iu":
        return max(-int(array.min(initial=0)), int(array.max(initial=0))) < EXACT_IN_FLOAT64
    return array.dtype.kind in "bf"


def tidy_cells(values: Values) -> tuple[pl.Series, Written]:
    """Tidy cells of anything but an array of numbers."""
    if isinstance(values, pl.Series) and (is_categorical(values) or values.dtype == pl.String):
        text = values.cast(pl.String)
        forms = marks_in(text)
    else:
        cells = list(map(_plain, values))
        text = pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)
        forms = typed_forms(text, cells, values)
    recorder = Recorder()
    recorder.add({0: trimmed(text)}, {0: forms})
    written = recorder.pop(0) or Written.blank(len(text))
    return tidy(text), written.as_levels() if is_categorical(values) else written


def _plain(cell: object) -> object:
    """None for whatever NumPy or pandas marks as missing, and a number for a truth."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bool | np.bool_):
        return int(cell)
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return None if np.isnat(cell) else cell
    # By name, as pandas need not be installed.
    return None if type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant") else cell
