"""A network's history by round of training, which its first weights and scorings do not count."""

from collections.abc import Iterable
from typing import NamedTuple

from splitfit_core.results.model import Progress
from splitfit_core.results.network import HeldOut


class Point(NamedTuple):
    round: int
    training_loss: float | None = None
    held_out_loss: float | None = None
    held_out_accuracy: float | None = None
    epsilon: float | None = None


class LearningCurve:
    def __init__(self, history: Iterable[Progress] = (), held_out: HeldOut | None = None) -> None:
        self.points: list[Point] = []
        self.rounds = 0
        for progress in history:
            self.add(progress)
        self.end_with(held_out)

    def add(self, progress: Progress) -> Point:
        self.rounds += progress.step != "score"
        scores = progress.held_out_loss, progress.held_out_accuracy
        self.points.append(Point(self.rounds, progress.objective, *scores, progress.epsilon))
        return self.points[-1]

    def end_with(self, held_out: HeldOut | None) -> Point | None:
        """A job that scores only its last weights has that score in its result alone."""
        if held_out is None or self.latest("held_out_loss") is not None:
            return None
        self.points.append(Point(self.rounds, None, held_out.loss, held_out.accuracy))
        return self.points[-1]

    def series(self, measure: str) -> list[tuple[int, float]]:
        values = ((point.round, getattr(point, measure)) for point in self.points)
        return [(round, value) for round, value in values if value is not None]

    def latest(self, measure: str) -> float | None:
        return next((value for _, value in reversed(self.series(measure))), None)
