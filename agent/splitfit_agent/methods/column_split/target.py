"""The loss as a function of all the rows' predictors, at the party that has the target."""

import numpy as np

from splitfit_agent.linear.backend import quiet, to_numpy
from splitfit_agent.linear.losses.kinds import KinkedLoss, Loss
from splitfit_agent.linear.losses.smoothed import SmoothedKink
from splitfit_core.arrays import Array
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.spec import FitSpec

_MOST_NEWTON_STEPS = 100


class Target:
    def __init__(self, y: Array, loss: Loss, spec: FitSpec) -> None:
        rule = LOSSES[spec.loss]
        self._loss, self._intercept, self._real = loss, spec.intercept, rule.target == "real"
        self.centre = float(rule.intercept(y.mean())) if spec.intercept else 0.0
        """Predictors are measured from this, the intercept of a model with no column."""
        self._offset = 0.0 if self._real else self.centre
        self._y = y - self.centre if self._real else y
        self.scale = (float(np.sqrt(np.mean(self._y**2))) or 1.0) if self._real else 1.0
        self.rows, self.quadratic = len(y), rule.quadratic

    @quiet
    def value(self, e: Array) -> float:
        return float(self._loss.value(e + self._offset, self._y).mean())

    @quiet
    def conjugate(self, theta: Array) -> float:
        conjugates = self._loss.conjugate(theta, self._y)
        return float(conjugates.mean()) - self._offset * float(theta.mean())

    @quiet
    def curvature(self, e: Array, width: float) -> Array:
        """A kink is rounded off over `width`."""
        loss = SmoothedKink(self._loss, width) if isinstance(self._loss, KinkedLoss) else self._loss
        return to_numpy(loss.curvature(e + self._offset, self._y))

    @quiet
    def slope_at_prox(self, point: Array, steps: Array) -> Array:
        """θ, where point − steps·θ minimises loss(e) + (e − point)² / 2·steps in each row."""
        loss, y, v, step = self._loss, self._y, point + self._offset, steps
        least, most = loss.domain(y)
        if isinstance(loss, KinkedLoss):
            return to_numpy(np.clip((v - loss.kink(y)) / step, least, most))
        # The logistic slope is steepest at 0, so Newton's method from there never overshoots.
        e = np.clip(0.0, v - step * most, v - step * least)
        for _ in range(_MOST_NEWTON_STEPS):
            change = (e - v + step * loss.slope(e, y)) / (1 + step * loss.curvature(e, y))
            e = e - change
            if (abs(change) <= 1e-10 * (self.scale + abs(e))).all():
                break
        return to_numpy(loss.slope(e, y))

    def balanced(self, theta: Array) -> Array:
        """An intercept demands Σθ = 0. Shrinking the heavier sign keeps θ in the loss's domain."""
        if not self._intercept:
            return theta
        if self._real:
            return theta - float(theta.mean())
        up, down = theta[theta > 0].sum(), -theta[theta < 0].sum()
        lighter = min(up, down)
        shares: Array = np.where(theta > 0, lighter / (up or 1.0), lighter / (down or 1.0))
        return theta * shares
