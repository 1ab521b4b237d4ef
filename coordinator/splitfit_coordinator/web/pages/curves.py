"""The charts of a job: a fit's convergence, path and cross-validation, and a network's learning."""

import heapq
from collections.abc import Sequence
from functools import partial

from splitfit_coordinator.web.pages.charts import Chart, Series, line_chart
from splitfit_core.results.model import PathReport, Progress
from splitfit_core.results.shown.learning_curve import LearningCurve

_MOST_PATHS_DRAWN = 60
# As many as the stylesheet has colours for.
_MOST_PATHS_NAMED = 6
_WIDEST_LINEAR = 100


def convergence(history: Sequence[Progress]) -> list[Chart]:
    gap = [Series("gap", [(each.round, each.gap) for each in history])]
    residuals = [
        Series("primal", [(each.round, each.primal_residual) for each in history]),
        Series("dual", [(each.round, each.dual_residual) for each in history]),
    ]
    charts = (
        line_chart(title, "round", series, x_spacing="whole", y_spacing="log")
        for title, series in (("Gap", gap), ("Residuals", residuals))
    )
    return [chart for chart in charts if chart is not None]


def learning(curve: LearningCurve, best_round: int | None = None) -> list[Chart]:
    # Held-out rows come first, to have one colour in both charts.
    losses = [
        Series("held-out", curve.series("held_out_loss")),
        Series("training", curve.series("training_loss")),
    ]
    percents = [(round, 100 * share) for round, share in curve.series("held_out_accuracy")]
    marks = [] if best_round is None else [(best_round, "best")]
    values = [value for each in losses for _, value in each.points if value is not None]
    # A loss that falls far, or blows up, would flatten the rest of a linear scale.
    wide = bool(values) and 0 < _WIDEST_LINEAR * min(values) < max(values)
    chart = partial(line_chart, x_label="round", x_spacing="whole", y_spacing="linear", marks=marks)
    charts = (
        chart("Loss", series=losses, y_spacing="log" if wide else "linear"),
        chart("Accuracy, %", series=[Series("held-out", percents)]),
        chart("Privacy spent", series=[Series("ε", curve.series("epsilon"))]),
    )
    return [each for each in charts if each is not None]


def path(report: PathReport, classes: Sequence[str]) -> list[Chart]:
    charts = _coefficient_paths(report, classes), _cross_validation(report)
    return [chart for chart in charts if chart is not None]


def _coefficient_paths(report: PathReport, classes: Sequence[str]) -> Chart | None:
    values: dict[tuple[str, str], dict[float, float]] = {}
    for step in report.steps:
        for of_class, equation in zip(classes or [""], step.equations, strict=False):
            for column, value in equation.coefficients.items():
                values.setdefault((of_class, column), {})[step.strength] = value
    largest = heapq.nlargest(
        _MOST_PATHS_DRAWN, values, key=lambda term: max(map(abs, values[term].values()))
    )
    series = [
        Series(
            ": ".join(filter(None, term)) if rank < _MOST_PATHS_NAMED else "",
            [(step.strength, values[term].get(step.strength, 0.0)) for step in report.steps],
        )
        for rank, term in enumerate(largest)
    ]
    title = "Coefficients along the path"
    if len(values) > len(largest):
        title += f" (the {len(largest)} largest of {len(values):,})"
    return line_chart(
        title, _x_label(report), series, x_spacing="log", y_spacing="linear", marks=_marks(report)
    )


def _cross_validation(report: PathReport) -> Chart | None:
    scores = [(step.strength, step.held_out) for step in report.steps if step.held_out]
    return line_chart(
        "Cross-validation",
        _x_label(report),
        [Series("held-out deviance ± 1 standard error", [(x, s.deviance) for x, s in scores])],
        x_spacing="log",
        y_spacing="linear",
        bars=[(x, s.deviance - s.standard_error, s.deviance + s.standard_error) for x, s in scores],
        marks=_marks(report),
    )


def _x_label(report: PathReport) -> str:
    return f"{report.vary.replace('_', '-')} strength"


def _marks(report: PathReport) -> list[tuple[float, str]]:
    names = {report.simplest: "simplest", report.chosen: "chosen"}
    return [(step.strength, names[at]) for at, step in enumerate(report.steps) if at in names]
