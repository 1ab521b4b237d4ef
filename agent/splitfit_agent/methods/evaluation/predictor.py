"""A saved model's linear predictor on a site's rows, and its loss there."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from splitfit_agent.linear.losses import built_in_loss, own_loss
from splitfit_agent.setup import events
from splitfit_agent.setup.rows import Rows
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import Coding
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.losses import LOSSES, LossRule
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.evaluation import ScoredModel

if TYPE_CHECKING:
    from splitfit_agent.setup.workspace import Workspace

# Under this a predicted count or risk is 0, or a sum of them would be its largest term alone.
_LEAST_MEAN = 1e-15


@dataclass
class Predictor:
    spec: FitSpec
    model: ScoredModel
    e: Array
    """With the offset. A multinomial model has one for each class."""
    y: Array
    weights: Array

    @staticmethod
    def of(workspace: "Workspace") -> "Predictor":
        if "predictor" not in workspace.cache:
            spec, coding = workspace.spec, workspace.coding
            if workspace.policy.min_level_rows > (
                coding.clearance.limit if coding.clearance else 1
            ):
                raise SplitfitError("it was asked for scores, and its cells have not been counted.")
            model, rows = ScoredModel.of(spec), workspace.rows()
            if spec.event:
                events.check(rows, spec, coding, workspace.policy)
            e = _linear(model, coding, rows)
            workspace.cache["predictor"] = Predictor(spec, model, e, rows.y, rows.weights)
        predictor: Predictor = workspace.cache["predictor"]
        return predictor

    @property
    def rule(self) -> LossRule:
        return LOSSES[self.spec.loss]

    @cached_property
    def mean(self) -> Array:
        """For a model of several classes, each one's probability."""
        thresholds = np.array(self.model.equations[0].thresholds)
        mean = self.rule.mean(thresholds - self.e[:, None] if self.rule.ordered else self.e)
        return mean if self.rule.target == "real" else np.where(mean < _LEAST_MEAN, 0.0, mean)

    def deviances(self) -> Array:
        if self.rule.target != "classes":
            least = -self.formula("conjugate", np.zeros_like(self.y), self.y)
            return 2 * (self.formula("value", self.e, self.y) - least)
        own = self.y.astype(np.intp)
        if not self.rule.ordered:
            total = np.logaddexp.reduce(self.e, axis=1)
            return np.asarray(2 * (total - self.e[np.arange(len(own)), own]))
        # σ(a) − σ(b) = σ(a)·σ(−b)·(1 − exp(b − a)), whose logarithms keep their digits.
        ends = np.array([-math.inf, *self.model.equations[0].thresholds, math.inf])
        margins = np.logaddexp(0, self.e - ends[own + 1]) + np.logaddexp(0, ends[own] - self.e)
        return np.asarray(2 * (margins - np.log(-np.expm1(-np.diff(ends)))[own]))

    def formula(self, name: str, *arguments: Array) -> Array:
        """One of the loss's, such as its "value" or "slope"."""
        return np.asarray(getattr(self._loss, name)(*arguments))

    @cached_property
    def _loss(self) -> Any:
        if self.rule.own is not None:
            return own_loss(self.spec)
        return built_in_loss(self.spec, self.model.coding.shares, self.model.theta or math.nan)


def _linear(model: ScoredModel, coding: Coding, rows: Rows) -> Array:
    x, columns = rows.x, coding.columns
    e = np.zeros((len(rows.y), len(model.equations)), order="F")
    for out, equation in zip(e.T, model.equations, strict=True):
        coefficients = np.array([equation.coefficients.get(name, 0.0) for name in columns])
        if isinstance(x, np.ndarray):
            # A matrix product may round equal rows differently, and the AUC must see their tie.
            for place in np.flatnonzero(coefficients):
                out += coefficients[place] * x[:, place]
        else:
            out += x @ coefficients
        out += equation.intercept + (0.0 if rows.offset is None else rows.offset)
    if not np.abs(e).max() < 1e30:
        raise InputError("the model's linear predictor is too large to sum in some row.")
    return e if len(model.equations) > 1 else e[:, 0]
