"""A table within public bounds. No cell can raise an error, because that would disclose it."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from splitfit_agent.tables.column import UNREADABLE, Column, as_series, narrowed
from splitfit_agent.tables.table import Table
from splitfit_agent.tables.written import MAY_BE_RESPELLED, Written
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import Coding, Feature, canonical
from splitfit_core.columns.spellings import matched
from splitfit_core.job.spec import FitSpec


def within_bounds(table: Table, spec: FitSpec, coding: Coding) -> Table:
    """A number outside its range is moved to the nearest end. Any other odd cell is missing."""
    assert spec.privacy is not None
    bounds = {bound.name: bound for bound in spec.privacy.bounds}
    features = (*coding.features, Feature(spec.target, coding.negative + coding.positive))
    table, cells = table.row_by_row([feature.name for feature in features]), {}
    for feature in features:
        column, bound = table.column(feature.name), bounds[feature.name]
        if feature.levels:
            cells[feature.name] = levels_of(column, feature.levels).cast(pl.Categorical)
        else:
            numbers = numbers_of(column).clip(bound.low, bound.high)
            cells[feature.name] = pl.Series(numbers, nan_to_null=True)
    return Table(list(cells), list(cells.values()), pl.Series(np.arange(len(table))))


def levels_of(column: Column, levels: Sequence[str]) -> pl.Series:
    """The level that each cell is, or null."""
    text = text_of(column)
    level_of = matched(text.drop_nulls().unique(), levels)
    spellings = pl.Series(list(level_of), dtype=pl.String)
    found = pl.Series(list(level_of.values()), dtype=pl.String)
    return text.replace_strict(spellings, found, default=None, return_dtype=pl.String)


def text_of(column: Column) -> pl.Series:
    """Each cell's text, which is the same whether or not the other cells are all numbers."""
    text = (column.written or Written.blank(len(column.rows))).text(as_series(column.stored))
    doubtful = text.filter(text.str.contains(MAY_BE_RESPELLED)).unique()
    text = text.replace({cell: canonical(cell) for cell in doubtful})
    odd = pl.Series(np.isinf(numbers_of(column)))
    odd |= text.str.contains(f"[\N{REPLACEMENT CHARACTER}{UNREADABLE}]")
    return text.set(odd.fill_null(False), None)


def numbers_of(column: Column) -> Array:
    cells = as_series(column.stored)
    cells = narrowed(cells) if cells.dtype == pl.String else cells
    return cells.cast(pl.Float64, strict=False).to_numpy()
