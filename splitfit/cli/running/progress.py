"""A line for each round, while a job runs."""

import time
from collections.abc import Iterable

from splitfit.cli.terminal import tell
from splitfit_core.results.model import Progress
from splitfit_core.results.shown.learning_curve import LearningCurve, Point

_ROUNDS_ALL_SHOWN = 50


class ProgressLines:
    """A long fit slows to a line a second, so that it does not flood a log."""

    def __init__(self) -> None:
        self._last_shown: float | None = None

    def __call__(self, progress: Progress) -> None:
        now = time.monotonic()
        if self._last_shown is None:
            tell(f"{'round':>5}  {'best objective':>18}  {'gap':>8}  step")
        elif progress.round > _ROUNDS_ALL_SHOWN and now - self._last_shown < 1:
            return
        self._last_shown = now
        gap = "-" if progress.gap is None else f"{progress.gap:.1e}"
        objective = "-" if progress.objective is None else f"{progress.objective:#.12g}"
        tell(f"{progress.round:>5}  {objective:>18}  {gap:>8}  {progress.step}")


class TrainingLines:
    """A network's rounds and scorings, each of which slows as `ProgressLines` does."""

    def __init__(self) -> None:
        self._curve = LearningCurve()
        self._last_shown: dict[str, float] = {}

    def __call__(self, progress: Progress) -> None:
        point, now = self._curve.add(progress), time.monotonic()
        if not self._last_shown:
            _tell_row("round", _cells(point).keys())
        elif point.round > _ROUNDS_ALL_SHOWN and now < self._last_shown.get(progress.step, 0) + 1:
            return
        self._last_shown[progress.step] = now
        _tell_row(str(point.round), _cells(point).values())


def _cells(point: Point) -> dict[str, str]:
    """By heading. A private job releases no loss."""
    if point.epsilon is not None:
        return {"epsilon": _cell(point.epsilon, "#.4g")}
    return {
        "training loss": _cell(point.training_loss, "#.6g"),
        "held-out loss": _cell(point.held_out_loss, "#.6g"),
        "accuracy": _cell(point.held_out_accuracy, ".2%"),
    }


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _tell_row(round: str, cells: Iterable[str]) -> None:
    tell(f"{round:>5}" + "".join(f"{cell:>15}" for cell in cells))
