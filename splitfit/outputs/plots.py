"""A model's figure."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from splitfit_core.results.model import ModelResult, PathReport
from splitfit_core.results.shown.estimates import estimates_of

_MOST_TERMS = 25


def figure_of(model: ModelResult) -> Figure:
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    _coefficients(left, model)
    if model.path is None:
        _convergence(right, model)
    else:
        _path(right, model.path)
    return figure


def _coefficients(axes: Axes, model: ModelResult) -> None:
    terms = [each for each in estimates_of(model) if each.value and not each.intercept]
    shown = sorted(terms, key=lambda each: abs(each.value))[-_MOST_TERMS:]
    axes.axvline(0, color="0.7")
    if shown:
        reach = [each.interval[1] - each.value for each in shown if each.interval]
        values = [each.value for each in shown]
        axes.errorbar(values, range(len(shown)), xerr=reach or None, fmt="o")
        axes.set_yticks(range(len(shown)), [each.name for each in shown], parse_math=False)
    axes.set_title("Coefficients" if len(shown) == len(terms) else "The largest coefficients")


def _convergence(axes: Axes, model: ModelResult) -> None:
    for name in ("gap", "primal_residual", "dual_residual"):
        points = [(step.round, value) for step in model.history if (value := getattr(step, name))]
        if points:
            axes.semilogy(*zip(*points, strict=True), marker=".", label=name.replace("_", " "))
    axes.set(title="Convergence", xlabel="round")
    if axes.lines:
        axes.legend()


def _path(axes: Axes, path: PathReport) -> None:
    strengths = [step.strength for step in path.steps]
    if scores := [step.held_out for step in path.steps if step.held_out]:
        errors = [score.standard_error for score in scores]
        axes.errorbar(strengths, [score.deviance for score in scores], errors, fmt=".-")
        axes.set_title("Held-out deviance")
    else:
        for number in range(len(path.steps[0].equations)):
            along = [step.equations[number].coefficients for step in path.steps]
            for column in dict.fromkeys(column for step in along for column in step):
                axes.plot(strengths, [step.get(column, 0.0) for step in along])
        axes.set_title("Coefficients along the path")
    axes.axvline(strengths[path.chosen], color="0.5", linestyle=":")
    axes.set(xscale="log", xlabel=path.vary.replace("_", " "))
