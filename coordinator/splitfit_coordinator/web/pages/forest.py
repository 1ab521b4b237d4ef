"""The geometry of a forest plot, which `templates/forest.html` draws beside a model's table."""

import math
from dataclasses import dataclass

from splitfit_coordinator.web.pages.charts import Axis, drawable
from splitfit_core.results.model import ModelResult
from splitfit_core.results.shown import wording
from splitfit_core.results.shown.model_table import RATIOS

_WIDEST = 100.0
"""One ratio beyond this, or its inverse, would squeeze the rest together."""
_MOST_TICKS = 7


@dataclass(frozen=True)
class Mark:
    """Places are percentages of the plot's width."""

    point: float | None
    """None if it is off the axis."""
    low: float
    high: float
    cut_low: bool
    cut_high: bool


@dataclass(frozen=True)
class Forest:
    table: wording.WordedTable
    marks: list[Mark | None]
    """One for each line."""
    logarithmic: bool
    no_effect: float
    ticks: list[tuple[float, str]]


def forest_of(model: ModelResult) -> Forest | None:
    if (table := wording.table_of(model)) is None:
        return None
    # The scale of a basis is arbitrary, so its columns have no place beside the others.
    bases = {each.name for each in model.coding.features if each.basis}
    undrawn = {term.label for term, _ in model.coding.terms() if bases & set(term.features)}
    spans = [None if (r := line.row) and r.term in undrawn else _span(line) for line in table.lines]
    ends = [end for span in spans if span for end in span]
    if logarithmic := model.loss in RATIOS:
        axis = Axis.around(
            [0.8, 1.25, *(_within(end, 1 / _WIDEST, _WIDEST) for end in ends)], "log"
        )
        limits, ticks = (10**axis.low, 10**axis.high), _ratio_ticks(axis)
    else:
        axis = Axis.around([0.0, *filter(drawable, ends)])
        limits, ticks = (axis.low, axis.high), axis.ticks

    def mark(value: float, low: float, high: float) -> Mark:
        point = axis.place(value) if limits[0] <= value <= limits[1] else None
        left, right = (axis.place(_within(end, *limits)) for end in (low, high))
        return Mark(point, left, right, low < limits[0], high > limits[1])

    marks = [mark(*span) if span else None for span in spans]
    return Forest(table, marks, logarithmic, axis.place(float(logarithmic)), ticks)


def _span(line: wording.Line) -> tuple[float, float, float] | None:
    value, low, high = wording.drawn(line.row) if line.row else (None, None, None)
    if value is None:
        return None
    return value, value if low is None else low, value if high is None else high


def _within(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)


def _ratio_ticks(axis: Axis) -> list[tuple[float, str]]:
    """The finest of the usual scales that leaves room for its labels."""
    decades = range(math.floor(axis.low), math.ceil(axis.high) + 1)
    for steps in (1, 1.25, 1.5, 2, 3, 5, 6.5, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,):
        values = [step * 10.0**decade for decade in decades for step in steps]
        ticks = [(axis.place(value), f"{value:g}") for value in values]
        ticks = [tick for tick in ticks if 0 <= tick[0] <= 100]
        if len(ticks) <= _MOST_TICKS:
            break
    return ticks
