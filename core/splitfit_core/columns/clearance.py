"""The verdict of the pooled counts on a job's cells: its levels, classes and rare values."""

from msgspec import Struct

from splitfit_core.arrays import Array

MERGED = 2.0**-24
"""Added to `rows_unnamed` by a site that codes rows as a baseline when no counts were pooled.

The first release knows no field for that, and reads only the whole part.
"""


class Clearance(Struct, frozen=True, omit_defaults=True):
    """Rare levels are gone from the coding. Any other cell has `limit` rows or none, but these."""

    limit: int
    columns: tuple[int, ...] = ()
    """Places in the design, which are to be all zeros."""
    classes: tuple[int, ...] = ()
    """Places in `Coding.all_classes`, of those that --positive names."""
    joined_class: int = 0
    """The place of the class that they count as, with the rows whose class has no place."""
    levels: tuple[int, ...] = ()
    """Places among all features' levels, of the rare ones that a scored model has."""


def few_rows_count(weight_sums: Array, limit: int) -> bool:
    """By Kish's effective number of rows, to the nearest whole one, from Σw and Σw²."""
    weights, squares = weight_sums
    return bool(weights**2 < (limit - 0.5) * squares)


def rests_on_few_rows(loads: Array, doubt: float, limit: int) -> bool:
    """Whether one or two rows carry any of a scored model's `loads`, or none is in `doubt`.

    A load is a square, so a higher limit would refuse any skewed column.
    """
    return doubt < 1 or any(few_rows_count(sums, min(limit, 3)) for sums in loads)
