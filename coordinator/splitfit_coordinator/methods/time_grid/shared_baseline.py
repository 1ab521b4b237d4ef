"""Cox's model with one baseline: proximal Newton steps, in a few rounds that are counted.

A step takes two: one sums the risks, which give the hazard, and the next the derivatives under it.
"""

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
from splitfit_coordinator.methods.time_grid.breslow import Derivatives, Events, Point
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
# Of the log-likelihood. Each estimate is then within a ten-thousandth of its error.
_SHORTFALL = 1e-8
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
    derivatives: Derivatives | None = None
    direction: Array | None = None
    decrement: float = math.inf
    length: float = 1.0
    escaping: bool = False
    """Whether some column's last Newton step was hardly shorter than the one before."""
    openings: int = 0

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
        if "step_events" in sums:
            self._note_events(sums)
        if "risk_sums" in sums and self._moves(arrays["z"], sums):
            return None, self._at_best({}, self._derivatives_fields())
        if "second_moments" in sums:
            self._aim(sums)
        spread = sums.get("gradient_spread")
        following = self._next(answer.round) if spread is None else self._with_errors(spread)
        assert self.best is not None
        assert self.derivatives is not None
        z, gradient = self.best.z, self.derivatives.gradient
        slope = z - self.problem.step_penalty.prox(z - gradient, 1.0)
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

    def _note_events(self, sums: Arrays) -> None:
        offset, by_step = float(sums["event_sums"][0]), sums["step_events"]
        self.events = Events(by_step, offset, np.append(by_step.sum(), sums["event_sums"][1:]))
        self.brief_stays = bool(sums["brief_stays"].any())

    def _moves(self, z: Array, sums: Arrays) -> bool:
        """Moves to the point that was asked about, or else shortens the step to it."""
        assert self.events is not None
        point = None if sums.get("overflows") else Point.of(z, self.events, sums["risk_sums"])
        if self.best is None:
            if point is None:
                raise InputError("the weights or offsets are too far apart to sum; trim them.")
            self.null_loss = breslow.mean_loss(self.problem, self.events, point)
        else:
            before, promised = self._objective(self.best), self.length * self.decrement
            rise = self._objective(point) - before if point else math.inf
            if rise > _ROUNDING * abs(before) - 1e-4 * promised:
                # The least of the parabola through both ends.
                self.length *= min(max(promised / (2 * (rise + promised)), 0.1), 0.5)
                return False
        self.best = point
        return True

    def _aim(self, sums: Arrays) -> None:
        assert self.events is not None
        assert self.best is not None
        self.derivatives = found = Derivatives.of(self.events, sums)
        z, hessian = self.best.z, found.hessian
        if self.direction is None and self.problem.spec.plain:
            self.problem = replace(self.problem, aliased=aliased_columns(self.problem, z, hessian))
        problem, penalty = self.problem, self.problem.step_penalty
        direction = prox_step(penalty, hessian, found.gradient, z)
        fall = penalty.value(z) - penalty.value(z + direction) - found.gradient @ direction
        sizes, longest = np.abs(direction[COEFFICIENTS]), 1.0
        if self.direction is not None:
            before = np.abs(self.direction[COEFFICIENTS])
            self.escaping = bool(((sizes > before / 2) & (sizes > _STILL_MOVING)).any())
            repeats = np.abs(direction - self.direction).max() < 0.1 * np.abs(direction).max()
            # Past its full length, a step may break a constraint.
            if repeats and fall < self.decrement / 2 and problem.spec.plain:
                longest = _LONGEST_STEP
        # A column of 0s and 1s has the variance c(1 − c). Another may undo much of its step.
        binary = np.isclose(problem.centres * (1 - problem.centres) * problem.factors**2, 1)
        spread = math.sqrt(max(direction @ hessian @ direction, 0) / hessian[INTERCEPT, INTERCEPT])
        reach = float((np.minimum(sizes, spread) * problem.factors)[binary].max(initial=0))
        self.direction, self.decrement = direction, float(fall)
        self.length = _LONGEST_STEP / max(reach, _LONGEST_STEP / longest)

    def _next(self, round: int) -> Query | Outcome:
        problem, spec, best = self.problem, self.problem.spec, self.best
        assert best is not None
        assert self.direction is not None
        assert self.derivatives is not None
        most = min(spec.max_rounds or MOST_ROUNDS, MOST_ROUNDS) - spec.sandwich
        size = abs(self._objective(best))
        enough = spec.tol * size if spec.tol else max(_SHORTFALL / problem.rows, 1e-15 * size)
        settled = self.decrement <= enough
        if not settled and self.openings < MOST_OPENINGS and round + 2 <= most:
            z = best.z + self.length * self.direction
            return self._query({"z": z}, [self._opening(), fixed512("overflows")])
        flat = self.decrement * problem.rows < _FLAT_LIKELIHOOD
        if self.escaping and flat and not problem.penalised:
            return self._outcome("separable")
        if not settled or not spec.plain:
            return self._outcome("converged" if settled else "max_rounds")
        if not spec.sandwich:
            return self._with_errors(None)
        spread = _wide("gradient_spread", triangle_length(problem.size))
        return self._at_best({"rotated_means": self.derivatives.rotated_means}, [spread])

    def _with_errors(self, spread: Array | None) -> Outcome:
        problem, best = self.problem, self.best
        assert best is not None
        assert self.events is not None
        assert self.derivatives is not None
        losses = breslow.mean_loss(problem, self.events, best), self.null_loss
        inference = breslow.infer(problem, best.z, self.derivatives.hessian, spread, *losses)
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
            tol=problem.spec.tol,
            warnings=tuple(self._warnings()),
            why=self._why(status),
            baseline_hazard=baseline,
        )

    def _why(self, status: Status) -> str | None:
        if status == "separable":
            assert self.direction is not None
            return infinite.named(self.problem, self.direction)
        if status == "converged":
            return None
        if (self.problem.spec.max_rounds or MOST_ROUNDS) < MOST_ROUNDS:
            return ""
        return (
            f"The fit stopped short, as a shared baseline has at most {MOST_ROUNDS} rounds; "
            "add a penalty, or use --baseline site."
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
        return _wide("risk_sums", len(self.steps))

    def _derivatives_fields(self) -> list[Field]:
        assert self.steps is not None
        size = self.problem.size
        means = _wide("rotated_means", len(self.steps), size - 1)
        return [_wide("second_moments", triangle_length(size)), means]

    def _at_best(self, inputs: Inputs, fields: list[Field]) -> Query:
        assert self.best is not None
        point = {"z": self.best.z, "hazard": self.best.hazard, "scales": self.best.scales}
        return self._query({**point, **inputs}, fields)

    def _query(self, inputs: Inputs, fields: list[Field]) -> Query:
        assert self.steps is not None
        grid: Inputs = {EXITS: self.steps, "offset_mean": self.problem.offset_mean}
        return self.problem.query("risk_sets", {**inputs, **grid}, fields)


def _wide(name: str, *shape: int) -> Field:
    """Risks are exponentials, so their scale is in doubt."""
    return roomy(fixed128(name, *shape, scale=1.0))
