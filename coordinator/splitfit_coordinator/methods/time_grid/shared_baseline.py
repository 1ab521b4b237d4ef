"""Cox's model with one baseline: proximal Newton steps, in a few rounds that are counted."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.linear.problem import Inputs, Problem
from splitfit_coordinator.methods.admm import infinite
from splitfit_coordinator.methods.admm.conditioning import aliased_columns
from splitfit_coordinator.methods.time_grid import breslow
from splitfit_coordinator.methods.time_grid.breslow import Events, Point
from splitfit_coordinator.methods.time_grid.search import BRIEF_STAYS, Search, shared_steps
from splitfit_coordinator.setup import cells
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.parameters import COEFFICIENTS, INTERCEPT
from splitfit_core.columns.time_grid import EVENTS, EXITS, MOST_OPENINGS, fewest_rows, time_of
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.sums import Field, fixed128, fixed512, roomy
from splitfit_core.numerics.metric_prox import prox_step
from splitfit_core.numerics.symmetric import triangle_length
from splitfit_core.results.model import BaselineHazard, Progress, Status

MOST_ROUNDS = 25
# A share of the objective. A million rows are then within 1e-4 of an error of their estimates.
_TOL = 1e-15
_ROUNDING = 1e-13
# From 0, Newton's step for a rare level with a hazard ratio of 20 is 19, and not log 20.
_LONGEST_STEP = 2.5
# An infinite estimate gains about 1 a step, for a rise in the log-likelihood that dwindles.
_FLAT_LIKELIHOOD, _STILL_MOVING = 0.01, 1e-4


class SharedBaseline(Struct, tag=True):
    problem: Problem
    search: Search
    steps: Array | None = None
    """Where each ends."""
    events: Events | None = None
    brief_stays: bool = False
    null_loss: float = 0.0
    best: Point | None = None
    direction: Array | None = None
    decrement: float = math.inf
    length: float = 1.0
    escaping: bool = False
    """Whether some column's last Newton step was hardly shorter than the one before."""
    openings: int = 0
    closing: bool = False
    """Whether the open round is the last, which sums what the errors need."""

    @staticmethod
    def begin(problem: Problem, sites: tuple[str, ...]) -> "SharedBaseline":
        search = Search.of(problem.spec, problem.coding, (EXITS, EVENTS), 1, len(sites))
        if search.limit == 1:
            search.kinds = (EXITS,)
        return SharedBaseline(problem, search)

    def first_query(self) -> Query:
        return self.search.first_query()

    def advance(self, answer: Answer) -> tuple[Progress | None, Query | Outcome]:
        if self.steps is None:
            return None, self.search.advance(answer) or self._start()
        arrays, sums = answer.asked.arrays, answer.sums
        following: Query | Outcome
        if self.events is None:
            following = self._first_point(arrays["z"], sums)
        elif self.closing:
            following = self._with_errors(sums)
        else:
            self._take(arrays, sums)
            following = self._next(answer.round)
        assert self.best is not None
        slope = self.best.z - self.problem.step_penalty.prox(self.best.z - self.best.gradient, 1.0)
        progress = Progress(
            round=answer.round,
            step="newton",
            objective=self._objective(self.best),
            primal_residual=0.0,
            dual_residual=float(np.linalg.norm(slope)),
        )
        return progress, following

    def _start(self) -> Query:
        search, problem = self.search, self.problem
        self.steps = search.found[EXITS][:, 0]
        if search.merged:
            ends = min(shared_steps([search.spans(kind) for kind in search.kinds]), key=len)
            self.steps = np.array(ends, float)
        if not len(self.steps):
            raise cells.refusal(
                f"a shared baseline needs {fewest_rows(EXITS, search.limit)} rows or more, and "
                f"{search.limit} events, of some weight; use --baseline site"
            )
        z = problem.step_penalty.prox(np.zeros(problem.size), 1.0)
        fields = [fixed512("step_events", len(self.steps)), fixed512("event_sums", problem.size)]
        fields += [cells.counts_field("brief_stays", 1), self._opening()]
        return self._query({"z": z}, fields)

    def _first_point(self, z: Array, sums: Arrays) -> Query:
        """No hazard was known, so its second moments take a round of their own."""
        offset, by_step = float(sums["event_sums"][0]), sums["step_events"]
        self.events = Events(by_step, offset, np.append(by_step.sum(), sums["event_sums"][1:]))
        self.brief_stays = bool(sums["brief_stays"].any())
        self.best = Point.of(z, self.events, sums["risk_sums"])
        if self.best is None:
            raise InputError("the weights or offsets are too far apart for rounding; trim them.")
        self.null_loss = breslow.mean_loss(self.problem, self.events, self.best)
        return self._query({"z": z, "hazard": self.best.hazard}, [self._second_moments()])

    def _take(self, arrays: Arrays, sums: Arrays) -> None:
        """Moves to the point that was asked about, or else shortens the step to it."""
        best, events = self.best, self.events
        assert best is not None
        assert events is not None
        point: Point | None = best
        if "risk_sums" in sums:
            point = None if sums["overflows"] else Point.of(arrays["z"], events, sums["risk_sums"])
            rise = self._objective(point) - self._objective(best) if point else math.inf
            promised = self.length * self.decrement
            if rise > _ROUNDING * abs(self._objective(best)) - 1e-4 * promised:
                # The least of the parabola through both ends.
                self.length *= min(max(promised / (2 * (rise + promised)), 0.1), 0.5)
                return
        assert point is not None
        hessian = point.hessian(events, arrays["hazard"], sums["second_moments"])
        if self.direction is None and self.problem.spec.plain:
            aliased = aliased_columns(self.problem, point.z, hessian)
            self.problem = replace(self.problem, aliased=aliased)
        self.best = point
        self._aim(point, hessian)

    def _aim(self, point: Point, hessian: Array) -> None:
        problem, penalty = self.problem, self.problem.step_penalty
        direction = prox_step(penalty, hessian, point.gradient, point.z)
        fall = penalty.value(point.z) - penalty.value(point.z + direction)
        self.decrement = float(fall - point.gradient @ direction)
        sizes = np.abs(direction[COEFFICIENTS])
        if self.direction is not None:
            before = np.abs(self.direction[COEFFICIENTS])
            self.escaping = bool(((sizes > before / 2) & (sizes > _STILL_MOVING)).any())
        # A column of 0s and 1s has the variance c(1 − c). Another may undo much of its step.
        binary = np.isclose(problem.centres * (1 - problem.centres) * problem.factors**2, 1)
        spread = math.sqrt(max(direction @ hessian @ direction, 0) / hessian[INTERCEPT, INTERCEPT])
        reach = (np.minimum(sizes, spread) * problem.factors)[binary].max(initial=0)
        self.direction, self.length = direction, _LONGEST_STEP / max(float(reach), _LONGEST_STEP)

    def _next(self, round: int) -> Query | Outcome:
        problem, best = self.problem, self.best
        assert best is not None
        assert self.direction is not None
        most = min(problem.spec.max_rounds or MOST_ROUNDS, MOST_ROUNDS) - problem.spec.plain
        settled = self.decrement <= (problem.spec.tol or _TOL) * abs(self._objective(best))
        if not settled and self.openings < MOST_OPENINGS and round < most:
            z = best.z + self.length * self.direction
            fields = [self._opening(), self._second_moments(), fixed512("overflows")]
            return self._query({"z": z, "hazard": best.hazard_at(z)}, fields)
        flat = self.decrement * problem.rows < _FLAT_LIKELIHOOD
        if self.escaping and flat and not problem.penalised:
            return self._outcome("separable")
        if not settled or not problem.spec.plain:
            return self._outcome("converged" if settled else "max_rounds")
        self.closing = True
        inputs, fields = {"z": best.z, "hazard": best.hazard}, [self._second_moments()]
        if problem.spec.sandwich:
            inputs["means"] = best.means
            fields.append(_wide("gradient_spread", triangle_length(problem.size)))
        return self._query(inputs, fields)

    def _with_errors(self, sums: Arrays) -> Outcome:
        problem, best, events = self.problem, self.best, self.events
        assert best is not None
        assert events is not None
        hessian = best.hessian(events, best.hazard, sums["second_moments"])
        losses = breslow.mean_loss(problem, events, best), self.null_loss
        inference = breslow.infer(problem, best.z, hessian, sums.get("gradient_spread"), *losses)
        return replace(self._outcome("converged"), inference=inference)

    def _outcome(self, status: Status) -> Outcome:
        problem, best, time_step = self.problem, self.best, self.problem.spec.time_step
        assert best is not None
        assert self.steps is not None
        assert time_step is not None
        _, [coefficients] = problem.in_own_units(best.z)
        baseline = BaselineHazard(
            times=tuple(time_of(int(step), time_step) for step in self.steps),
            cumulative=tuple(np.cumsum(best.hazard).tolist()),
            predictor=float(coefficients @ problem.centres + problem.offset_mean),
            merged=self.search.merged,
        )
        return Outcome(
            problem,
            best.z,
            status,
            self._objective(best),
            tol=problem.spec.tol or _TOL,
            warnings=tuple(self._warnings()),
            why=self._why(status),
            baseline_hazard=baseline,
        )

    def _why(self, status: Status) -> str:
        if status == "separable":
            assert self.direction is not None
            return infinite.named(self.problem, self.direction)
        if status == "converged":
            return "Newton's steps have converged. A shared baseline has no certificate of its gap."
        if (self.problem.spec.max_rounds or MOST_ROUNDS) < MOST_ROUNDS:
            return ""
        return (
            f"The fit stopped short, as a shared baseline has at most {MOST_ROUNDS} rounds and "
            f"opens its sums in {MOST_OPENINGS}; add a penalty, or use --baseline site."
        )

    def _warnings(self) -> Iterator[str]:
        assert self.steps is not None
        if self.search.merged:
            limit = self.search.limit
            yield (
                'Steps of time were merged, by a site\'s rule "min_level_rows", so that each holds '
                f"{fewest_rows(EXITS, limit)} rows and {limit} events. That leaves "
                f"{len(self.steps):,}, and wide steps pull estimates towards 0."
            )
        if self.brief_stays:
            yield BRIEF_STAYS

    def _objective(self, point: Point) -> float:
        assert self.events is not None
        loss = breslow.mean_loss(self.problem, self.events, point)
        return loss + self.problem.penalty.value(point.z)

    def _opening(self) -> Field:
        """The field of the risk sets' sums, which counts towards their cap."""
        assert self.steps is not None
        self.openings += 1
        return _wide("risk_sums", len(self.steps), self.problem.size)

    def _second_moments(self) -> Field:
        return _wide("second_moments", triangle_length(self.problem.size))

    def _query(self, inputs: Inputs, fields: list[Field]) -> Query:
        assert self.steps is not None
        grid: Inputs = {EXITS: self.steps, "offset_mean": self.problem.offset_mean}
        return self.problem.query("risk_sets", {**inputs, **grid}, fields)


def _wide(name: str, *shape: int) -> Field:
    """Risks are exponentials, so their scale is in doubt."""
    return roomy(fixed128(name, *shape, scale=1.0))
