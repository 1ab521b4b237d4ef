"""The result of `splitfit describe`: the columns that all sites have, over all their rows."""

from typing import Literal

from msgspec import Struct

from splitfit_core.results.base import BaseReport, BaseResult
from splitfit_core.results.model import Progress

FORMAT = 1


class ColumnSummary(Struct, frozen=True, omit_defaults=True):
    name: str
    values: int
    """How many rows have one."""
    mean: float | None = None
    deviation: float | None = None
    levels: dict[str, int] = {}
    """The rows of each level, within the sites' limit on cells."""


class Statistics(Struct, frozen=True, omit_defaults=True):
    """Of one column in one group. A column of 0s and 1s has both levels and a mean."""

    values: int
    missing: int
    mean: float | None = None
    sd: float | None = None
    """It divides by n − 1."""
    quartiles: tuple[float, float, float] | None = None
    levels: dict[str, int | None] = {}
    """None is withheld."""
    percentages: dict[str, float | None] = {}
    """Of `values`."""


class GroupedColumn(Struct, frozen=True):
    overall: Statistics
    groups: dict[str, Statistics | None]
    """None is withheld."""
    step: float | None
    """Of the grid that the quartiles were found on."""


class TableOne(Struct, frozen=True):
    by: str
    groups: dict[str, int]
    """The rows of each."""
    columns: dict[str, GroupedColumn]


class SummaryReport(BaseReport, frozen=True):
    rows: int
    rounds: int
    site_names: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    status: Literal["done"] = "done"
    where: str | None = None
    rows_filtered_out: int | None = None


class Summary(BaseResult, frozen=True, kw_only=True):
    NOUN, NEWEST_FORMAT = "summary", FORMAT

    format: int = FORMAT
    kind: Literal["summary"] = "summary"
    columns: tuple[ColumnSummary, ...]
    fit: SummaryReport
    history: tuple[Progress, ...] = ()
    by_group: TableOne | None = None
