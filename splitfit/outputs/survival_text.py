"""Survival curves as text."""

from splitfit.outputs import model_text
from splitfit_core.columns.coding import quoted
from splitfit_core.results.survival import Curve, Survival
from splitfit_core.text import aligned

_TIMES_SHOWN = 10


def sections(result: Survival) -> list[str]:
    fit, test = result.fit, result.log_rank
    lines = [
        ("time step", f"{result.time_step:g}" + ", with some merged" * result.merged),
        ("rows", str(fit.rows)),
        *model_text.filtered(fit),
        ("rows left out", str(fit.rows_left_out)),
        *model_text.left_out_by(fit),
        ("sites", f"{len(fit.site_names)} ({quoted(fit.site_names)})"),
    ]
    if test is not None:
        said = f"χ² {test.statistic:.4g} on {test.degrees_of_freedom} df, p {test.p:.3g}"
        lines.insert(0, ("log-rank test", said))
    return [_by_time(result), _medians(result), aligned(lines)]


def _by_time(result: Survival) -> str:
    """At round times. The file and --csv have every step."""
    rows = [(result.by or "", result.target, "at risk", "survival", "95% interval")]
    for curve in result.curves:
        times = [each for each in result.round_times(_TIMES_SHOWN) if each <= curve.points[-1].time]
        rows += [(curve.group or "", f"{time:.12g}", *_at(curve, time)) for time in times]
    return aligned([row[result.by is None :] for row in rows])


def _at(curve: Curve, time: float) -> tuple[str, str, str]:
    at_risk, point = str(curve.at_risk(time)), curve.at(time)
    if point is None:
        return at_risk, "1.000", ""
    interval = "" if point.lower is None else f"{point.lower:.3f} to {point.upper:.3f}"
    return at_risk, f"{point.survival:.3f}", interval


def _medians(result: Survival) -> str:
    def reached(time: float | None) -> str:
        return "not reached" if time is None else f"{time:.12g}"

    expected = ["expected"] * (result.log_rank is not None)
    rows = [(result.by or "", "rows", "events", *expected, "median", "95% interval")]
    for curve in result.curves:
        counts = str(curve.rows), str(curve.events), *(f"{curve.expected:.1f}" for _ in expected)
        low, high = curve.median_interval
        interval = "" if low is None else f"{reached(low)} to {reached(high)}"
        rows.append((curve.group or "", *counts, reached(curve.median), interval))
    return aligned([row[result.by is None :] for row in rows])
