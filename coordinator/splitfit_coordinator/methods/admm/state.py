"""What a fit has reached, and whether that ends it."""

import math

from msgspec import Struct, field
from msgspec.structs import replace

from splitfit_coordinator.linear import inference
from splitfit_coordinator.linear.inference import hazards
from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.admm import (
    certificate,
    conditioning,
    evaluation,
    infinite,
    stopping,
)
from splitfit_coordinator.methods.admm.evaluation import Point
from splitfit_coordinator.methods.admm.plan import Plan
from splitfit_coordinator.methods.admm.polish import NewtonStep, Polish
from splitfit_coordinator.methods.admm.stopping import ROUNDING, Escape, Headway
from splitfit_coordinator.methods.admm.z_update import ZUpdate, relative_residuals
from splitfit_core.arrays import Arrays
from splitfit_core.job.rounds import Answer
from splitfit_core.results.model import Inference, Progress, Status

OPENING_ROUNDS = 3
# Shares of the objective's scale: a Newton decrement so small that rows which still look separated
# are so. A far feature looks the same until then, but only Newton steps get that far.
_SEPARATED, _SEPARATED_WITHOUT_NEWTON = 1e-14, 1e-10
# However large the coefficients, a gap above this share is not put down to rounding.
_MOST_BLUR = 1e-10
_IDLE_ROUNDS = 4
# Rounds with no headway at all, with Newton steps and without. ADMM's objective is not monotone.
_PATIENCE, _ADMM_PATIENCE = 25, 200


class AdmmState(Struct):
    problem: Problem
    best: Point | None = None
    lower: float | None = None
    least_loss: float = -math.inf
    objective_scale: float = 0.0
    z_update: ZUpdate | None = field(default=None, name="consensus")
    polish: Polish | None = None
    polish_after: int = OPENING_ROUNDS
    """How many ADMM rounds come before the next polish."""
    decrement: float = math.inf
    """Of the Newton step whose dual point is being summed."""
    idle_rounds: int = 0
    headway: Headway = field(default_factory=Headway)
    reconditionings: int = 0
    stride: float = 1.0
    """The length of the last step that was longer than Newton's."""
    escape: Escape = field(default_factory=Escape)
    warm: bool = False
    """Its first point is near the optimum, and so needs no opening rounds."""
    closing: tuple[Status, Inference] | None = None
    """What a Cox fit has found, while its closing round is open."""

    @property
    def plan(self) -> Plan:
        return Plan(self.problem)

    @property
    def gap(self) -> float | None:
        assert self.best is not None
        if self.lower is not None:
            return max(self.best.objective - self.lower, 0.0)
        # θ = 0 is always feasible, but says something only of a perfect fit.
        excess = max(self.best.objective - self.least_loss, 0.0)
        return excess if excess <= self.tolerance else None

    @property
    def tolerance(self) -> float:
        assert self.best is not None
        blur = min(certificate.blur(self.problem, self.best.z), _MOST_BLUR * self.objective_scale)
        return max(self.plan.tol * self._size, self._rounding + blur)

    @property
    def _rounding(self) -> float:
        return ROUNDING * self.objective_scale

    @property
    def _merit_scale(self) -> float:
        return stopping.merit_scale(self.problem, self.objective_scale)

    @property
    def _size(self) -> float:
        assert self.best is not None
        # Most of a Poisson objective is a constant, which should not loosen the fit.
        objective = self.best.objective
        return min(self.problem.objective_size(objective), objective - self.least_loss)

    def _record(self, point: Point, sums: Arrays) -> None:
        if self.best is None:
            natural = self.problem.slope_scale * self.problem.predictor_scale
            self.objective_scale = max(self.objective_scale, natural, abs(point.objective))
            self.least_loss = float(sums["least_loss"])
        size = abs(point.objective)
        # Between objectives that differ by rounding, the later point is the more accurate.
        # A close fit's residuals are rounded at the scale of the target, not at their own.
        slack = 1e-15 * math.sqrt(size) * math.sqrt(max(size, self.objective_scale))
        if self.best is None or point.objective <= self.best.objective + slack:
            self.best = point
        lower = certificate.lower_bound(self.problem, sums, self.best.z)
        if lower is not None and not sums.get("escaping"):
            self.lower = lower if self.lower is None else max(self.lower, lower)

    def _status(self, point: Point, sums: Arrays, last: bool) -> Status | None:
        problem, plan = self.problem, self.plan
        if sums.get("misclassified") == 0:
            self.best = point
            return "separable"
        negligible = _SEPARATED if plan.reconditions else _SEPARATED_WITHOUT_NEWTON
        if sums.get("escaping") and self.decrement <= negligible * self.objective_scale:
            return "separable"
        if sums.get("escaping") and problem.events:
            excess = point.loss - self.least_loss if problem.spec.plain else math.inf
            if infinite.is_shown(problem, excess, self.decrement, self.objective_scale):
                return "separable"
        if self.escape.crawls(sums, self.decrement, self.objective_scale):
            return "separable"
        certified = self.gap is not None and self.gap <= self.tolerance
        stalled = self._stalled(point)
        if certified and problem.spec.rho is None:
            if self._settled(point, strictly=not (last or stalled)):
                return "optimal"
        elif (
            plan.stops_on_residuals
            and self.z_update is not None
            and self.z_update.rounds > 0
            and max(relative_residuals(problem, point.z, sums, floor=0.01)) <= plan.tol
        ):
            return "optimal" if certified else "converged"
        return "stalled" if stalled else None

    def _stalled(self, point: Point) -> bool:
        assert self.best is not None
        if self.plan.infers and point.objective > self.best.objective + 1e-9 * self.objective_scale:
            # Standard errors take some of their sums from this round.
            return False
        patience = _PATIENCE if self.plan.polishes else _ADMM_PATIENCE
        return self.idle_rounds >= _IDLE_ROUNDS or self.headway.rounds_without >= patience

    def _settled(self, point: Point, strictly: bool) -> bool:
        if point.curvature is None and self.polish is not None:
            point = replace(point, curvature=self.polish.step.base.curvature)
        return stopping.settled(self.plan, point, self._size, self.objective_scale, strictly)

    def _outcome(self, status: Status, point: Point | None, sums: Arrays) -> Outcome:
        problem, best = self.problem, self.best
        assert best is not None
        gap = None if status == "separable" else self.gap
        tol, warnings = self.plan.tol, conditioning.warnings(problem)
        outcome = Outcome(problem, best.z, status, best.objective, gap, tol, warnings=warnings)
        if status == "separable" and problem.events:
            direction = NewtonStep.at(problem, best).direction
            return replace(outcome, why=infinite.named(problem, direction))
        if status not in ("optimal", "stalled") or not self.plan.infers or point is None:
            return outcome
        assert point.curvature is not None
        return replace(outcome, inference=inference.infer(problem, best.z, point.curvature, sums))

    def _closed(self, status: Status, found: Inference, answer: Answer) -> tuple[Progress, Outcome]:
        problem, best = self.problem, self.best
        assert best is not None
        assert best.curvature is not None
        progress = Progress(
            round=answer.round,
            step="tests",
            objective=best.objective,
            gap=self.gap,
            primal_residual=0.0,
            dual_residual=evaluation.stationarity(problem, best),
        )
        outcome = self._outcome(status, None, {})
        found = hazards.completed(problem, found, answer.sums)
        warnings = outcome.warnings + hazards.warnings(problem)
        return progress, replace(outcome, inference=found, warnings=warnings)
