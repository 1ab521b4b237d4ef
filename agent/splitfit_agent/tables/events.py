"""Times to an event. A row is at risk after its entry, up to and at its exit."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from splitfit_agent.tables.column import Column, Mask
from splitfit_agent.tables.model_frame import positions
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import Coding
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec

_TRUTHS = {"true": "TRUE", "t": "TRUE", "false": "FALSE", "f": "FALSE"}
_ADVICE = "write 0 and 1, 1 and 2, or FALSE and TRUE, or name the event's values with --positive"


@dataclass(frozen=True)
class Times:
    exit: Array
    entry: Array | None
    strata: NDArray[np.intp]
    """Numbered from 0 at each site, and all 0 without --strata."""

    def among(self, rows: Mask) -> "Times":
        entry = None if self.entry is None else self.entry[rows]
        return Times(self.exit[rows], entry, self.strata[rows])


def times_of(table: Table, spec: FitSpec, kept: Mask) -> Times:
    """Of the rows that are kept, which lack no value. All rows are checked."""
    exit, entry = _times(table.column(spec.target)), None
    if spec.entry:
        entry = _times(table.column(spec.entry))
        table.column(spec.target).refuse_where(
            pl.Series(exit <= entry),
            f'a time that is not after its entry in "{spec.entry}"',
            "correct it, or leave such rows out with --where",
        )
    strata = np.zeros(np.count_nonzero(kept), np.intp)
    for name in spec.strata:
        labels = table.with_levels([name]).column(name).labels().filter(kept)
        ranks = labels.rank("dense").to_numpy().astype(np.intp)
        strata = np.unique(strata * (len(ranks) + 1) + ranks, return_inverse=True)[1]
    return Times(exit[kept], None if entry is None else entry[kept], strata)


def _times(column: Column) -> Array:
    if not column.holds_numbers():
        column.refuse_unreadable()
        raise InputError(
            f'column "{column.name}" is text or dates, but a time must be a number, such as the '
            "days since the start of follow-up."
        )
    column.refuse_negatives("a time must be 0 or more")
    return column.numbers()


def event_labels(column: Column, spec: FitSpec) -> pl.Series:
    """What a site describes. Without --positive each is 0, 1, 2, FALSE or TRUE, or is missing."""
    if column.holds_numbers() and not (spec.positive and column.is_levels):
        column.numbers()
    if spec.positive:
        return column.labels()
    if not column.holds_numbers():
        labels = column.labels().str.to_lowercase().replace_strict(_TRUTHS, default=None)
        wrong = labels.is_null() & column.cells.is_not_null()
        column.refuse_where(wrong, "text in place of an event's code", _ADVICE)
        return labels
    codes = pl.Series(column.numbers(), nan_to_null=True)
    column.refuse_where(~codes.is_in([0.0, 1.0, 2.0]), "a value that is no event's code", _ADVICE)
    if codes.min() == 0 and codes.max() == 2:
        raise InputError(f'the event column "{column.name}" has both 0 and 2; {_ADVICE}.')
    return codes.cast(pl.Int8).cast(pl.String)


def event_kinds(column: Column, spec: FitSpec, coding: Coding) -> Array:
    """0 for a censored row, NaN for a gap, and otherwise 1 + its place in `coding.positive`."""
    if spec.positive:
        places = positions(column, coding.all_classes) - len(coding.negative) + 1
        return np.where(column.missing, np.nan, np.nan_to_num(places).clip(min=0))
    labels, known = event_labels(column, spec), {coding.negative[0]: 0.0, coding.positive[0]: 1.0}
    if coding.negative == ("0",):
        known |= {"FALSE": 0.0, "TRUE": 1.0}
    kinds = labels.replace_strict(known, default=None, return_dtype=pl.Float64)
    column.refuse_where(
        kinds.is_null() & labels.is_not_null(),
        f"a value besides the {coding.negative[0]} and {coding.positive[0]} that sites agreed on",
        "code it alike at every site, or name the event's value with --positive",
    )
    return kinds.to_numpy()
