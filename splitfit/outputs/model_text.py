"""A model as tables of text."""

import heapq
import textwrap
from itertools import compress

from splitfit_core.columns.coding import quoted
from splitfit_core.results.base import RowsReport
from splitfit_core.results.model import FitReport, ModelResult
from splitfit_core.results.network import NetworkReport
from splitfit_core.results.precision import PrecisionReport
from splitfit_core.results.shown import wording
from splitfit_core.results.shown.estimates import INTERCEPT, estimates_of
from splitfit_core.results.summary import SummaryReport
from splitfit_core.text import aligned, costs_by_column, counted, printable

_LARGEST_SHOWN = 50
_NOTE_WIDTH = 100


def sections(model: ModelResult) -> list[str]:
    table = _terms(model) if model.inference else _coefficients(model)
    path = [_path(model)] if model.path else []
    return [*path, table, *_by_term(model), *_hazards(model), _summary(model)]


def filtered(
    fit: FitReport | PrecisionReport | RowsReport | SummaryReport,
) -> list[tuple[str, str]]:
    count = "not released" if fit.rows_filtered_out is None else str(fit.rows_filtered_out)
    return [("where", fit.where), ("rows filtered out", count)] if fit.where else []


def left_out_by(
    fit: FitReport | PrecisionReport | RowsReport,
) -> list[tuple[str, str]]:
    """A line of a summary, if there is anything to say."""
    if fit.left_out_by:
        return [("left out by", costs_by_column(fit.left_out_by, fit.left_out_withheld))]
    return [("left out by", "withheld by policy")] if fit.left_out_withheld else []


def _by_term(model: ModelResult) -> list[str]:
    if (table := wording.table_of(model)) is None:
        return []
    heading = "term", table.measure, "95% interval", "p", "joint test"
    rows = [
        ("  " * line.indented + line.name, line.value, line.interval, line.p, line.test)
        for line in table.lines
    ]
    filled = [any(column) for column in zip(*rows, strict=True)]
    text = aligned([list(compress(row, filled)) for row in (heading, *rows)])
    notes = "\n".join(textwrap.fill(printable(note), _NOTE_WIDTH) for note in table.notes)
    return [f"{text}\n\n{notes}" if notes else text]


def _hazards(model: ModelResult) -> list[str]:
    if not (tests := wording.of_hazards(model)):
        return []
    table = aligned([("proportional hazards", "chi-squared", "df", "p"), *tests])
    return [f"{table}\n\n{textwrap.fill(wording.HAZARDS_NOTE, _NOTE_WIDTH)}"]


def _coefficients(model: ModelResult) -> str:
    if model.classes is not None:
        return _by_class(model)
    values = [(INTERCEPT, model.intercept)] if model.has_intercept else []
    shown, note = _shown(model)
    values += [*shown, *(model.thresholds or {}).items()]
    # Adding 0.0 turns the −0.0 that soft thresholding leaves into 0.0.
    rows = [(name, f"{value + 0.0: .8g}") for name, value in values]
    return aligned([("column", " coefficient"), *rows]) + note


def _shown(model: ModelResult) -> tuple[list[tuple[str, float]], str]:
    """The coefficients that a terminal has room for, and a note if that is not all of them."""
    if model.coding.width <= wording.MOST_COLUMNS_SHOWN:
        return list(model.coefficients.items()), ""
    non_zero = [(name, value) for name, value in model.coefficients.items() if value]
    note = f"\n\n{len(non_zero):,} of {model.coding.width:,} columns have a non-zero coefficient"
    if len(non_zero) <= _LARGEST_SHOWN:
        return non_zero, f"{note}; only those are shown."
    largest = heapq.nlargest(_LARGEST_SHOWN, non_zero, key=lambda item: abs(item[1]))
    return largest, f"{note}; the {_LARGEST_SHOWN} largest are shown, and --out saves them all."


def _no_gap(model: ModelResult) -> str:
    if model.options.random_intercept:
        return "none, as the likelihood need not be convex in the variance"
    return "none, as a shared baseline has no certificate" if model.baseline_hazard else "none"


def _summary(model: ModelResult) -> str:
    fit, scope = model.fit, "" if model.theta is None else " at this theta"
    rows = [
        *([("formula", wording.formula_of(model.options))] if model.options.formula else []),
        ("status", fit.status),
        ("objective", "none" if fit.objective is None else f"{fit.objective:#.12g}"),
        ("gap", _no_gap(model) if fit.gap is None else f"{fit.gap:.2e}{scope}"),
        ("sweeps" if fit.fleet else "rounds", str(fit.rounds)),
        ("rows", str(fit.rows)),
        ("rows left out", "not released" if fit.rows_left_out is None else str(fit.rows_left_out)),
        *left_out_by(fit),
        *filtered(fit),
        *who(fit),
    ]
    if (path := model.path) is not None:
        rows.append((path.vary.replace("_", "-"), f"{path.steps[path.chosen].strength:.6g}"))
    rows += wording.of_inference(model)
    if (privacy := model.privacy) is not None:
        rows.append(("privacy", f"epsilon {privacy.epsilon:.4g}, delta {privacy.delta:g}"))
    rows += wording.of_target(model)
    if model.options.trials:
        rows.append(("target", f"successes of the trials in {quoted([model.options.trials])}"))
    elif model.coding.shares:
        rows.append(("target", f"shares of the trials in {quoted([model.options.weights])}"))
    return aligned(rows)


def who(fit: FitReport | NetworkReport) -> list[tuple[str, str]]:
    """The lines of a summary that say which sites or devices took part."""
    if (fleet := fit.fleet) is None:
        return [("sites", f"{fit.sites} ({quoted(fit.site_names)})")]
    of_all = f"{fleet.covered:,} of {fleet.enrolled:,} in {quoted([fleet.name])}"
    rows = [("devices", f"{of_all} ({fleet.live:,} live)")]
    if isinstance(fit, FitReport):
        age = f", made up to {counted(fleet.oldest, 'sweep')} before the last" * bool(fleet.stale)
        rows.append(("stale pulls", f"{fleet.stale:,}{age}"))
    if fleet.left_out:
        reasons = ", ".join(f"{reason} {count:,}" for reason, count in fleet.left_out.items())
        rows.append(("devices left out", reasons))
    return rows


def _terms(model: ModelResult) -> str:
    inference = model.inference
    assert inference is not None
    error = "robust std. error" if inference.sandwich else "std. error"
    error = "clustered std. error" if inference.clusters else error
    rows = [("column", " coefficient", error, f" {inference.statistic}", "p", "95% interval")]
    for each in estimates_of(model):
        assert each.interval is not None
        low, high = each.interval
        estimate = f"{each.value: .8g}", f"{each.standard_error:.6g}"
        test = f"{each.statistic: .3f}", f"{each.p:.3g}"
        rows.append((each.name, *estimate, *test, f"{low:.5g} to {high:.5g}"))
    rows += [(name, " aliased", "", "", "", "") for name in inference.aliased]
    return aligned(rows)


def _by_class(model: ModelResult) -> str:
    equations = model.equations
    rows = [("column", *(f" {name}" for name in model.coding.classes))]
    if model.options.intercept:
        rows.append((INTERCEPT, *(f"{each.intercept: .6g}" for each in equations)))
    for column in equations[0].coefficients:
        rows.append((column, *(f"{each.coefficients.get(column, 0): .6g}" for each in equations)))
    return aligned(rows)


def _path(model: ModelResult) -> str:
    report = model.path
    assert report is not None
    first = report.steps[0].held_out
    names = ("deviance", "standard_error", "accuracy", "rmse", "auc")
    scores = [name for name in names if getattr(first, name, None) is not None]
    headings = (name.replace("_", " ") for name in scores)
    rows = [(report.vary.replace("_", "-"), "non-zeros", "status", *headings, "")]
    marks = {report.simplest: "within one standard error", report.chosen: "chosen"}
    for number, step in enumerate(report.steps):
        size = sum(len(equation.coefficients) for equation in step.equations)
        cells = (f"{getattr(step.held_out, name):.5g}" for name in scores)
        rows.append((f"{step.strength:.6g}", str(size), step.status, *cells, marks.get(number, "")))
    return aligned(rows)
