"""What a small gap cannot tell: whether coefficients have settled, and whether a fit is stuck."""

import math

import numpy as np
from msgspec import Struct

from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.admm.evaluation import Point
from splitfit_coordinator.methods.admm.plan import Plan
from splitfit_coordinator.methods.admm.polish import NewtonStep
from splitfit_core.arrays import Arrays

# Shares of the objective's scale: what rounding hides, and a Newton decrement at which standard
# errors have seven digits.
ROUNDING = 3e-14
_EXACT = 1e-16
# A coefficient has settled when the next step would move it by under this many √tol of itself.
_MOVE = 10
# A fit that can get no further is held to this tolerance, if it was given a finer one.
_ENOUGH = 1e-8
_VERTEX = 1e-9
# Under this share of the scale, a Newton decrement may be lost in the Hessian's rounding. Steps
# towards an optimum would then end the fit in fewer rounds than these.
_FADED, _CRAWL = 1e-12, 5


def settled(plan: Plan, point: Point, size: float, scale: float, strictly: bool) -> bool:
    """For a point whose gap is small. That says little if one row makes the objective.

    `size` and `scale` are the objective's. `strictly` is while more rounds could still help.
    """
    problem = plan.problem
    tol = plan.tol if strictly else max(plan.tol, _ENOUGH)
    if problem.loss.needs_smoothing:
        if problem.target_spread is None:
            return True
        if not plan.polishes:
            return ROUNDING * scale <= math.sqrt(tol) * size
        shortfall = point.smoothing_gap + NewtonStep.at(problem, point).decrement
        return shortfall <= (smoothing_tolerance(plan, size, scale) if strictly else tol * size)
    step = NewtonStep.at(problem, point)
    # Standard errors move with the coefficients, which lag the gap by a square root.
    if strictly and plan.infers and problem.spec.tol is None and step.decrement > _EXACT * scale:
        return False
    # A coefficient near 0 is judged beside the residuals, as far as rounding lets them be known.
    noise = 1.0
    if problem.loss.target == "real":
        finest = (1e-11 if strictly else 1e-7) * problem.predictor_scale
        noise = max(math.sqrt(max(size, 0.0)), finest)
    moves = np.abs(step.direction) / np.abs(point.z).clip(min=noise)
    return bool(moves.max() <= _MOVE * math.sqrt(tol))


def smoothing_tolerance(plan: Plan, size: float, scale: float) -> float:
    """How much smoothing the loss may cost."""
    problem = plan.problem
    # Beside a far target the gap proves little, so a kinked loss is taken on to its vertex.
    far = problem.target_spread is not None and problem.spec.tol is None
    tol = min(plan.tol, _VERTEX) if far and not problem.loss.smooth else plan.tol
    return max(tol * size, ROUNDING * merit_scale(problem, scale))


def merit_scale(problem: Problem, objective_scale: float) -> float:
    """The scale of what Newton steps lower, which leaves out a far target's own loss."""
    if problem.target_spread is None:
        return objective_scale
    return problem.slope_scale * problem.predictor_scale


class Headway(Struct):
    """The least of each measure so far, as of when it last fell by enough to count."""

    objective: float = math.inf
    gap: float = math.inf
    decrement: float = math.inf
    width: float = math.inf
    rounds_without: int = 0

    def note(
        self, objective: float, rounding: float, gap: float | None, decrement: float, width: float
    ) -> None:
        self.rounds_without += 1
        if objective < self.objective - rounding:
            self.objective, self.rounds_without = objective, 0
        if gap is not None and rounding < gap < 0.9 * self.gap:
            self.gap, self.rounds_without = gap, 0
        if 0 < decrement < self.decrement / 2:
            self.decrement, self.rounds_without = decrement, 0
        if width < self.width:
            self.width, self.rounds_without = width, 0


class Escape(Struct):
    """Along a column that marks many separated rows, steps end up too short to show them so."""

    decrement: float = 0.0
    """When rows last looked separated."""
    rounds: int = 0
    """Since then, if the decrement has hardly fallen."""

    def crawls(self, sums: Arrays, decrement: float, scale: float) -> bool:
        if sums.get("escaping"):
            self.decrement, self.rounds = decrement, 0
        elif "escaping" in sums:
            slow = self.decrement / 100 < decrement < self.decrement <= _FADED * scale
            self.rounds = self.rounds + 1 if slow else 0
        return self.rounds >= _CRAWL
