"""Kaplan–Meier's estimate and the log-rank test, from counts at each step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from splitfit_core.arrays import Array
from splitfit_core.columns.time_grid import Keys, time_of
from splitfit_core.results.survival import Curve, CurvePoint, LogRank

# A product of fractions can miss an exact half by rounding. R allows the same.
_NEAR = np.finfo(float).eps ** 0.5


@dataclass(frozen=True)
class Counts:
    """One group's, at each of the `steps`, which all groups share."""

    steps: Keys
    events: Array
    censored: Array
    entries: Array | None

    @property
    def at_risk(self) -> Array:
        leaving = self.events + self.censored
        entered = leaving.sum() if self.entries is None else np.cumsum(self.entries)
        return np.asarray(entered - np.cumsum(leaving) + leaving)


def curve(group: str | None, counts: Counts, time_step: float, expected: float | None) -> Curve:
    times = np.array([time_of(step, time_step) for step in counts.steps.tolist()])
    shown = counts.events + counts.censored > 0
    at_risk, events = counts.at_risk[shown], counts.events[shown]
    survival = np.cumprod(1 - events / at_risk, dtype=np.float64)
    with np.errstate(divide="ignore"):
        spread = np.sqrt(np.cumsum(events / (at_risk * (at_risk - events))))
    spread[survival == 0] = np.nan
    reach = np.exp(special.ndtri(0.975) * spread)
    lower, upper = survival / reach, np.minimum(survival * reach, 1.0)
    points = tuple(
        CurvePoint(
            time=float(time),
            at_risk=int(at_risk[at]),
            events=int(events[at]),
            censored=int(censored),
            survival=float(survival[at]),
            standard_error=_known(survival[at] * spread[at]),
            lower=_known(lower[at]),
            upper=_known(upper[at]),
        )
        for at, (time, censored) in enumerate(
            zip(times[shown], counts.censored[shown], strict=True)
        )
    )
    entries = (
        () if counts.entries is None else zip(counts.steps.tolist(), counts.entries, strict=True)
    )
    return Curve(
        group=group,
        rows=int(events.sum() + counts.censored.sum()),
        events=int(events.sum()),
        median=_median(times[shown], survival),
        median_interval=(_median(times[shown], lower), _median(times[shown], upper)),
        expected=expected,
        points=points,
        entries=tuple((time_of(max(first - 1, 0), time_step), int(n)) for first, n in entries if n),
    )


def log_rank(groups: Sequence[Counts]) -> tuple[LogRank | None, Array]:
    """The test, unless no two groups are at risk at one event, and each group's expected events."""
    at_risk = np.array([each.at_risk for each in groups])
    observed = np.array([each.events for each in groups])
    rows, events = at_risk.sum(axis=0), observed.sum(axis=0)
    shares = at_risk / rows.clip(min=1)
    expected = shares @ events
    weighed = shares * (events * (rows - events) / (rows - 1).clip(min=1))
    variances, directions = np.linalg.eigh(np.diag(weighed.sum(axis=1)) - weighed @ shares.T)
    free = variances > 1e-12 * events.sum()
    if not free.any():
        return None, expected
    excess = (observed.sum(axis=1) - expected) @ directions[:, free]
    statistic, freedom = float(np.sum(excess**2 / variances[free])), int(free.sum())
    return LogRank(statistic, freedom, float(special.chdtrc(freedom, statistic))), expected


def _median(times: Array, survival: Array) -> float | None:
    """A curve that rests at a half has its median in the middle of that stretch."""
    reached = survival < 0.5 + _NEAR
    if not reached.any():
        return None
    times, survival = times[reached], survival[reached]
    if survival[0] > 0.5 - _NEAR and (lower := survival < survival[0]).any():
        return float(times[0] + times[lower][0]) / 2
    return float(times[0])


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
