"""Proximal Newton steps on the summed gradient and Hessian, with a backtracking search.

A loss with linear pieces is smoothed, and the width shrinks whenever the steps catch up with it.
"""

import numpy as np
from msgspec import Struct

from splitfit_coordinator.linear.problem import Inputs, Problem
from splitfit_coordinator.methods.admm.evaluation import Point
from splitfit_core.arrays import Array, Arrays
from splitfit_core.numerics.metric_prox import prox_step
from splitfit_core.penalties.elastic_net import ElasticNet

_SHORTEST_STEP = 1e-3
# A step has overshot if the tangents at its ends meet within this share of it. On a parabola they
# meet halfway, and along a separated row's tail at 0.42.
_OVERSHOT = 0.3
# A fall of fewer roundings than this says nothing of where they meet.
_CLEAR_FALL = 1e6
_NARROWING = 0.3
# While the width is beyond all but far targets, the other rows' loss is quadratic at any width.
_FAST_NARROWING = 0.03


class NewtonStep(Struct, frozen=True):
    base: Point
    direction: Array
    decrement: float
    """The fall in the objective that the step promises, to first order."""

    @staticmethod
    def at(problem: Problem, base: Point) -> "NewtonStep":
        penalty, z, at = problem.step_penalty, base.z, base.working_set
        direction = np.zeros_like(z)
        if at is not None and base.block is not None and isinstance(penalty, ElasticNet):
            direction[at] = prox_step(penalty.restricted(at), base.block, base.gradient[at], z[at])
        elif base.curvature is not None and base.curvature.ndim == 2:
            direction = prox_step(penalty, base.curvature, base.gradient, z)
        fall = penalty.value(z) - penalty.value(z + direction) - base.gradient @ direction
        return NewtonStep(base, direction, float(fall))

    def dual_point(self) -> Inputs:
        """Has the sites form the step's dual point for the certificate."""
        return {"newton_base": self.base.z, "newton_step": self.direction}


class Polish(Struct):
    step: NewtonStep
    merit: float
    """The objective at the step's base, smoothed if the loss needs that."""
    width: float
    length: float = 1.0
    final: bool = False
    """The step is expected to end the fit, so no curvature is summed at its end."""

    @staticmethod
    def start(problem: Problem, base: Point, tolerance: float) -> "Polish":
        step = NewtonStep.at(problem, base)
        if not problem.loss.needs_smoothing:
            return Polish(step, base.objective, 0.0)
        narrow = base.smoothing_gap > max(tolerance / 2, step.decrement)
        merit = base.smoothed_loss + problem.penalty.value(base.z)
        wide = base.width * _FAST_NARROWING > problem.predictor_scale
        narrowing = _FAST_NARROWING if wide else _NARROWING
        return Polish(step, merit, base.width * (narrowing if narrow else 1.0))

    def trial(self) -> Inputs:
        dual_point = self.step.dual_point() if self.length == 1 else {}
        return {"z": self.step.base.z + self.length * self.step.direction, **dual_point}

    def accepts(self, problem: Problem, point: Point, sums: Arrays, rounding: float) -> bool:
        merit = point.objective
        if problem.loss.needs_smoothing:
            merit = float(sums["earlier_smoothed_loss"]) + problem.penalty.value(point.z)
        return merit <= self.merit - 1e-4 * self.length * self.step.decrement + rounding

    def pull_back(self, point: Point, rounding: float) -> bool:
        """If the step overshot, shortens it to where the objective bends."""
        share = None if self.length > 1 else overshoot(self.step.base, point, rounding)
        if share is None:
            return False
        self.length, self.final = self.length * share, False
        return True

    def shorten(self, overflowed: bool) -> bool:
        """False once the step is too short to be worth another round."""
        self.final = False
        self.length /= 10 if overflowed or self.length > 1 else 2
        return self.length >= _SHORTEST_STEP


def overshoot(base: Point, point: Point, rounding: float) -> float | None:
    """The share of the step at which the loss bends, if the step went far past that.

    A flag that marks a rare class sends Newton's step so far that its rows have no curvature
    left. The objective may be lower there, but no later step could find the way back.
    """
    # The penalty is taken along its chord, which leaves the loss's own tangents.
    move = point.z - base.z
    first, last = float(base.gradient @ move), float(point.gradient @ move)
    if -first <= _CLEAR_FALL * rounding or last <= first:
        return None
    share = (base.loss - point.loss + last) / (last - first)
    return share if 0 < share < _OVERSHOT else None
