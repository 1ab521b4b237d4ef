"""How well each strength predicts rows that it was not fitted to."""

import math

import numpy as np
from msgspec import Struct

from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.chains import HISTOGRAMS
from splitfit_core.job.sums import Field, fixed512
from splitfit_core.results.model import FoldScores


def fields(problem: Problem) -> list[Field]:
    if problem.events:
        return [fixed512("held_out_loss")]
    # If one site sends none, the sum would be the histograms of fewer sites than they agreed to.
    binned = problem.loss.target == "binary" and not problem.without_scores
    return [fixed512("held_out_loss"), fixed512("error"), *[HISTOGRAMS] * binned]


class Scores(Struct):
    """Of one strength. Rows count by their share of the weight of all folds."""

    losses: dict[int, float] = {}
    error: float = 0.0
    bins: Array | None = None

    def add(self, fold: int, sums: Arrays) -> None:
        self.losses[fold] = float(sums["held_out_loss"])
        self.error += float(sums.get("error", 0))
        if "scores" in sums:
            self.bins = sums["scores"] + (0 if self.bins is None else self.bins)

    def summary(self, problem: Problem, fold_weights: Array) -> FoldScores | None:
        if len(self.losses) < len(fold_weights):
            return None
        deviances = 2 * np.array([self.losses[fold] for fold in sorted(self.losses)]) / fold_weights
        mean = float(fold_weights @ deviances)
        variance = float(fold_weights @ (deviances - mean) ** 2) / (len(deviances) - 1)
        classifies = problem.loss.target in ("binary", "classes")
        return FoldScores(
            deviance=mean,
            standard_error=math.sqrt(variance),
            accuracy=1 - self.error if classifies else None,
            rmse=None if classifies or problem.events else math.sqrt(self.error),
            auc=self._auc(),
        )

    def _auc(self) -> float | None:
        """Pairs that share a bin count as ties."""
        # Only a blank has a negative bin. A site sends one if its policy changed in mid-job.
        if self.bins is None or self.bins.min() < 0:
            return None
        negatives, positives = self.bins.reshape(2, -1)
        beaten = np.cumsum(negatives) - negatives / 2
        return float(positives @ beaten / (positives.sum() * negatives.sum()))
