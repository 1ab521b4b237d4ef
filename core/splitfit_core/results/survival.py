"""The result of `splitfit survival`: Kaplan–Meier curves of the pooled rows."""

import math
from typing import Literal

from msgspec import Struct

from splitfit_core.results.base import BaseResult, RowsReport
from splitfit_core.results.model import Progress

FORMAT = 1


class CurvePoint(Struct, frozen=True, kw_only=True):
    """A time at which some rows have the event or are censored."""

    time: float
    at_risk: int
    events: int
    censored: int
    survival: float
    standard_error: float | None
    """Greenwood's. It and the interval are None once nobody survives."""
    lower: float | None
    upper: float | None
    """95%, made on the scale of log survival."""


class Curve(Struct, frozen=True, kw_only=True):
    group: str | None
    rows: int
    events: int
    median: float | None
    """None if the curve stays above a half. So too for each end of its interval."""
    median_interval: tuple[float | None, float | None]
    expected: float | None = None
    """The events that the log-rank test expects."""
    points: tuple[CurvePoint, ...]
    entries: tuple[tuple[float, int], ...] = ()
    """Under --entry: how many rows enter at each time, to be at risk from the next step."""

    def at(self, time: float) -> CurvePoint | None:
        """The latest point by then."""
        return next((each for each in reversed(self.points) if each.time <= time), None)

    def at_risk(self, time: float) -> int:
        """Those who have entered by then, and have not left before."""
        entered = sum(rows for entry, rows in self.entries if entry <= time)
        left = sum(each.events + each.censored for each in self.points if each.time < time)
        return (entered if self.entries else self.rows) - left


class LogRank(Struct, frozen=True):
    statistic: float
    degrees_of_freedom: int
    p: float


class Survival(BaseResult, frozen=True, kw_only=True):
    NOUN, NEWEST_FORMAT = "survival curve", FORMAT

    format: int = FORMAT
    kind: Literal["survival"] = "survival"
    target: str
    event: str
    entry: str | None
    by: str | None
    time_step: float
    merged: bool
    """Whether a policy merged some steps."""
    curves: tuple[Curve, ...]
    log_rank: LogRank | None
    fit: RowsReport
    history: tuple[Progress, ...] = ()

    @property
    def until(self) -> float:
        return max(each.points[-1].time for each in self.curves)

    def round_times(self, most: int) -> list[float]:
        """For a short table: about so many, from 0."""
        least = max(self.until / most, self.time_step)
        unit = 10.0 ** math.floor(math.log10(least))
        gap = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= least)
        return [float(f"{gap * count:.12g}") for count in range(int(self.until / gap) + 1)]
