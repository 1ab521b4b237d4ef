"""The geometry of survival curves, in percentages of the plot, as in `charts.py`."""

from collections.abc import Iterable
from dataclasses import dataclass

from splitfit_coordinator.web.pages.charts import Axis, Point
from splitfit_core.results.survival import Curve, Survival

_TICKS = 8
_COLOURS = 6
# More marks of censoring than this would hide the curve.
_MOST_MARKS = 100


@dataclass(frozen=True)
class Drawn:
    name: str
    style: str
    line: list[Point]
    band: list[Point]
    censored: list[Point]
    at_risk: list[int]
    """At each tick."""


@dataclass(frozen=True)
class Plot:
    ticks: list[tuple[float, str]]
    curves: list[Drawn]


def plot_of(result: Survival) -> Plot:
    across, times = (
        Axis(0.0, result.until or result.time_step, "linear"),
        result.round_times(_TICKS),
    )
    curves = [_drawn(each, number, across, times) for number, each in enumerate(result.curves)]
    return Plot([(across.place(time), f"{time:.12g}") for time in times], curves)


def _drawn(curve: Curve, number: int, across: Axis, times: list[float]) -> Drawn:
    def place(time: float, survival: float) -> Point:
        return across.place(time), round(100 * (1 - survival), 2)

    def stairs(heights: Iterable[float | None]) -> list[Point]:
        places = [place(0, 1)]
        for point, height in zip(curve.points, heights, strict=True):
            places.append((across.place(point.time), places[-1][1]))
            if height is not None:
                places.append(place(point.time, height))
        return list(dict.fromkeys(places))

    lower = stairs(each.lower for each in curve.points)
    marks = [place(each.time, each.survival) for each in curve.points if each.censored]
    return Drawn(
        name=curve.group or "all",
        style=f"colour-{number % _COLOURS + 1}" + " dashed" * (number // _COLOURS % 2),
        line=stairs(each.survival for each in curve.points),
        band=[*stairs(each.upper for each in curve.points), *reversed(lower)],
        censored=marks if len(marks) <= _MOST_MARKS else [],
        at_risk=[curve.at_risk(time) for time in times],
    )
