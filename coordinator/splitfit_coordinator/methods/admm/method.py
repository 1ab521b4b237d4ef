"""Which kind of round comes next."""

import math

import numpy as np
from msgspec.structs import replace

from splitfit_coordinator.linear import inference
from splitfit_coordinator.linear.inference import hazards
from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.linear.problem import Inputs, Problem
from splitfit_coordinator.methods.admm import (
    certificate,
    conditioning,
    evaluation,
    stopping,
    working_set,
)
from splitfit_coordinator.methods.admm.evaluation import Point
from splitfit_coordinator.methods.admm.polish import NewtonStep, Polish, overshoot
from splitfit_coordinator.methods.admm.state import OPENING_ROUNDS, AdmmState
from splitfit_coordinator.methods.admm.stopping import ROUNDING, Headway
from splitfit_coordinator.methods.admm.z_update import ZUpdate, residuals
from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.sums import fixed512, roomy
from splitfit_core.results.model import Progress

# Near the start, a lighter metric lets x-updates go further than a Newton step would.
_OPENING_DAMPING = 0.5
_RECOVERY_ROUNDS = 10
MOST_ROUNDS = 1000
_MOST_DAMPING = 1e12
_MOST_RECONDITIONINGS = 6
_CAUTION = 10
# Once a Newton step promises less than this share of the objective, such steps outrun ADMM's.
_NEAR = 0.1


class Admm(AdmmState, tag=True):
    @staticmethod
    def begin(problem: Problem, sites: tuple[str, ...]) -> "Admm":
        return Admm(problem)

    def first_query(self) -> Query:
        problem = self.problem
        if problem.target_reach and self.plan.polishes:
            # A far target may belong with a far feature. Narrow smoothing would never find that.
            return self.query({"z": problem.start(), **_widths(problem.target_reach)})
        if problem.spec.rho is None:
            return self.query({"z": problem.start()})
        self.z_update, inputs = ZUpdate.textbook(problem, problem.spec.rho)
        return self.query(inputs)

    def warm_start(self, problem: Problem) -> tuple["Admm", Query]:
        """The same loss under another penalty, from the derivatives that this fit ended with."""
        best, following = self.best, Admm(problem)
        assert best is not None
        if problem.loss.needs_smoothing:
            return following, following.query({"z": best.z})
        following.best = replace(best, objective=best.loss + problem.penalty.value(best.z))
        following.least_loss, following.objective_scale = self.least_loss, self.objective_scale
        if following.plan.polishes:
            return following, following.query(following._polish_from(following.best))
        return following, following.query(following._restart_admm(damping=1.0))

    def resumed(self, problem: Problem, z: Array) -> tuple["Admm", Query]:
        """A nearby loss in the same coordinates, from z."""
        following = Admm(problem, reconditionings=self.reconditionings, warm=True)
        return following, following.query({"z": z})

    def advance(self, answer: Answer) -> tuple[Progress, Outcome | Query]:
        asked, sums, round = answer.asked, answer.sums, answer.round
        if self.closing is not None:
            return self._closed(*self.closing, answer)
        point, overshot, first = None, None, self.best is None
        last = round >= (self.problem.spec.max_rounds or MOST_ROUNDS)
        if not sums.get("overflows"):
            point = evaluation.read(self.problem, asked.arrays, sums, self.best)
            if self._pulls_back(point):
                point, overshot = None, self.polish
            else:
                self._record(point, sums)
        problem, best = self.problem, self.best
        assert best is not None

        if self.z_update is None or point is None:
            primal, dual = 0.0, evaluation.stationarity(problem, point or best)
        else:
            primal, dual = residuals(sums)
        progress = Progress(
            round=round,
            step="admm" if self.z_update else "polish" if self.polish else "start",
            objective=best.objective,
            gap=self.gap,
            primal_residual=primal,
            dual_residual=dual,
        )
        if point is not None and not last and (inputs := self._recondition(point)):
            return progress, self.query(inputs)
        if first and self.plan.infers and best.curvature is not None:
            aliased = conditioning.aliased_columns(problem, best.z, best.curvature)
            self.problem = replace(problem, aliased=aliased)
        width = math.inf if self.polish is None else self.polish.width
        self.headway.note(best.objective, self._rounding, self.gap, self.decrement, width)
        status = None if point is None else self._status(point, sums, last)
        if status is None and not last:
            inputs = self._trial(overshot) if overshot else self._next(point, sums)
            return progress, self.query(inputs)
        outcome = self._outcome(status or "max_rounds", point, sums)
        if outcome.inference is None or not problem.events:
            return progress, outcome
        self.closing, problem = (outcome.status, outcome.inference), self.problem
        return progress, problem.query("hazards", {"z": outcome.z}, hazards.fields(problem))

    @property
    def _can_back_off(self) -> bool:
        """If not, a site whose reply is not finite refuses, and the error names it."""
        exhausted = self.z_update is not None and self.z_update.damping > _MOST_DAMPING
        return self.best is not None and self.problem.spec.rho is None and not exhausted

    def _pulls_back(self, point: Point) -> bool:
        """An overshot point must not become the best, whose curvature is trusted."""
        if not (self.problem.loss.open_ended and self.plan.polishes and self.best):
            return False
        if self.polish is not None:
            return self.polish.pull_back(point, self._rounding)
        if self.z_update is None or self.z_update.rounds or self.polish_after != OPENING_ROUNDS:
            return False
        share = overshoot(self.best, point, self._rounding)
        if share is not None:
            # The first z-update is Newton's step over the damping.
            self._polish_from(self.best, share / _OPENING_DAMPING)
        return share is not None

    def _recondition(self, point: Point) -> Inputs | None:
        """Moves to better coordinates if the point shows a need, and asks about it afresh."""
        if not self.plan.reconditions or self.reconditionings >= _MOST_RECONDITIONINGS:
            return None
        if point is not self.best or point.curvature is None:
            return None
        improved = conditioning.improve(self.problem, point)
        if improved is None:
            return None
        self.problem, z = improved
        self.best = self.lower = self.z_update = self.polish = None
        self.decrement, self.idle_rounds, self.headway = math.inf, 0, Headway()
        self.reconditionings, self.stride = self.reconditionings + 1, 1.0
        return {"z": z, **(_widths(point.width) if self.problem.loss.needs_smoothing else {})}

    def _next(self, point: Point | None, sums: Arrays) -> Inputs:
        """`point` is None after an overflow."""
        problem, plan, polish, z_update = self.problem, self.plan, self.polish, self.z_update
        if polish is not None:
            rounding = ROUNDING * max(self._merit_scale, abs(polish.merit))
            if point is not None and polish.accepts(problem, point, sums, rounding):
                return self._polish_from(point, self._next_length(polish, point))
            if polish.shorten(overflowed=point is None):
                return self._trial(polish)
            return self._fall_back()
        if point is None:
            return self._restart_admm(10 * z_update.damping if z_update else 1.0)
        if z_update is None:
            if self.reconditionings or not plan.opens_with_admm or (self.warm and plan.polishes):
                return self._polish_from(point)
            inputs = self._restart_admm(_OPENING_DAMPING if plan.polishes else 1.0)
        elif plan.polishes and (z_update.rounds + 1 >= self.polish_after or self._near(point)):
            assert self.best is not None
            return self._polish_from(point if problem.loss.needs_smoothing else self.best)
        else:
            inputs = z_update.advance(problem, point, sums, improved=point is self.best)
        if plan.admm_has_newton_duals:
            return {**inputs, **self._note(NewtonStep.at(problem, point)).dual_point()}
        return inputs

    def _near(self, point: Point) -> bool:
        """Whether the opening rounds have done their work early."""
        if self.polish_after != OPENING_ROUNDS or point is not self.best:
            return False
        return NewtonStep.at(self.problem, point).decrement <= _NEAR * self._size

    def _next_length(self, polish: Polish, point: Point) -> float:
        """Ever longer, between plain steps, where rounding in the Hessian holds Newton back."""
        if polish.length > 1:
            self.stride = polish.length
            return 1.0
        problem, fall = self.problem, polish.merit - point.objective
        linear = polish.length == 1 and fall > max(0.9 * polish.step.decrement, self._rounding)
        lengthens = linear and problem.spec.plain and not problem.loss.needs_smoothing
        return 10 * self.stride if lengthens else 1.0

    def _polish_from(self, base: Point, length: float = 1.0) -> Inputs:
        tolerance = stopping.smoothing_tolerance(self.plan, self._size, self.objective_scale)
        self.z_update, self.polish = None, Polish.start(self.problem, base, tolerance)
        self.polish.length = length
        self.polish.final = self._looks_final(self.polish.step)
        self._note(self.polish.step)
        if self.polish.width < base.width:
            self.idle_rounds = 0
        return self._trial(self.polish)

    def _looks_final(self, step: NewtonStep) -> bool:
        """Whether the step will surely meet the tolerance. A wrong yes costs one round."""
        if not self.plan.last_hessian_is_idle:
            return False
        if not 0 < step.decrement < min(self.decrement, self._size):
            return False
        # Newton's error is squared at each step: judged by the last two, and by its own size.
        shrinking = max((step.decrement / self.decrement) ** 2, step.decrement / self._size)
        return _CAUTION * shrinking * step.decrement <= self.tolerance

    def _trial(self, polish: Polish) -> Inputs:
        inputs = polish.trial()
        if not self.plan.has_working_set:
            return inputs
        z, gradient = np.asarray(inputs["z"]), polish.step.base.gradient
        chosen = working_set.choose(self.problem, z, gradient)
        if chosen is None:
            return self._fall_back()
        assert self.best is not None
        if not self.problem.loss.quadratic:
            return {**inputs, **working_set.request(chosen, None)}
        if self.problem.penalised:
            # The step's dual point is the slopes at its end, but for digits that only equalities
            # need. Sites then get the gradient from the same pass.
            inputs = {"z": inputs["z"]}
        return {**inputs, **working_set.request(chosen, self.best.working_set)}

    def _fall_back(self) -> Inputs:
        self.polish_after = max(2 * self.polish_after, _RECOVERY_ROUNDS)
        return self._restart_admm(damping=1.0)

    def _restart_admm(self, damping: float) -> Inputs:
        assert self.best is not None
        self.polish, self.idle_rounds = None, 0
        self.z_update, inputs = ZUpdate.start(self.problem, self.best, damping)
        return inputs

    def _note(self, step: NewtonStep) -> NewtonStep:
        self.decrement = step.decrement
        idle = step.decrement <= 1e-3 * ROUNDING * self._merit_scale
        self.idle_rounds = self.idle_rounds + 1 if idle else 0
        return step

    def query(self, inputs: Inputs) -> Query:
        problem, plan = self.problem, self.plan
        curvature = self.polish is None or not self.polish.final
        fields = evaluation.fields(plan, inputs, self.best, curvature) + certificate.fields(problem)
        if self.z_update is not None:
            # Opening rounds only have to point the way; ADMM on its own needs close x-updates.
            opening = plan.polishes and self.polish_after == OPENING_ROUNDS
            settings, more = self.z_update.settings_and_fields(problem, 1e-3 if opening else 1e-8)
            inputs, fields = {**inputs, **settings}, fields + more
        if self._can_back_off:
            fields.append(fixed512("overflows"))
        if "newton_step" in inputs and plan.may_separate:
            fields.append(fixed512("escaping"))
        if plan.infers:
            fields += inference.fields(problem)
        if problem.loss.needs_smoothing:
            inputs = {**self._current_widths(), **inputs}
        if problem.target_spread is not None:
            sizes = problem.target_size, problem.slope_bound or 0.0, float(inputs["earlier_width"])
            inputs = {**inputs, "target_size": max(sizes)}
        if self.reconditionings or problem.target_spread is not None:
            fields = [roomy(each) for each in fields]
        return problem.query("admm", inputs, fields)

    def _current_widths(self) -> Inputs:
        if self.polish is not None:
            return {"width": self.polish.width, "earlier_width": self.polish.step.base.width}
        rounds = 0 if self.z_update is None else self.z_update.rounds + 1
        return _widths(self.problem.predictor_scale * max(0.75**rounds, 0.1))


def _widths(width: float) -> Inputs:
    return {"width": width, "earlier_width": width}
