"""Count the groups, then take Newton steps until the next would change nothing."""

import math

import numpy as np
from msgspec import Struct

from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.mixed import likelihoods, report, search
from splitfit_coordinator.methods.mixed.likelihoods import Evaluation
from splitfit_coordinator.methods.mixed.model import Model, counted, counting
from splitfit_core.arrays import Array, Arrays
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.sums import fixed512
from splitfit_core.results.model import Progress

_MOST_ROUNDS = 30
# The Newton decrement at which estimates are within 1e-5 of a standard error.
_TOL = 1e-10
# A share of the value and the rows by which two values may differ through rounding alone.
_ROUNDING = 1e-13
_SHORTEST = 1e-4
# Along a separating direction, steps keep their size while each promises 1/e of the last one.
_CREEPING_STEPS, _SEPARATED, _SEPARATED_AT_THE_END = 4, 1e-6, 1e-2
# The groups' SD at which the rows' own variation is rounding, or log odds mean nothing.
_ENDLESS_RATIO, _ENDLESS_SD = 1e6, 100.0


class Mixed(Struct, tag=True):
    problem: Problem
    model: Model | None = None
    """None until the groups are counted."""
    best: Evaluation | None = None
    step: search.Step | None = None
    creeping: int = 0
    """How many steps in a row have looked like separation."""

    @staticmethod
    def begin(problem: Problem, sites: tuple[str, ...]) -> "Mixed":
        return Mixed(problem)

    def first_query(self) -> Query:
        return counting(self.problem)

    def advance(self, answer: Answer) -> tuple[Progress | None, Query | Outcome]:
        if self.model is None:
            z = self.problem.start()
            self.model = counted(self.problem, answer.sums)
            return None, self._query(self.model, self._start(self.model, z))
        model, sums = self.model, answer.sums
        found = None if sums.get("overflows") else self._evaluation(model, answer.asked, sums)
        step = self.step = self._next_step(model, found)
        assert self.best is not None
        value = likelihoods.log_likelihood(model, self.best.point.value)
        progress = Progress(
            round=answer.round,
            step="newton",
            objective=-value / self.problem.total_weight,
            primal_residual=0.0,
            dual_residual=math.sqrt(step.decrement),
        )
        last = answer.round >= (self.problem.spec.max_rounds or _MOST_ROUNDS)
        if sums.get("misclassified") == 0 and found is not None:
            return progress, report.separable(model, found, found.coefficients)
        return progress, self._outcome(model, self.best, step, last) or self._query(
            model, step.trial
        )

    def _start(self, model: Model, z: Array) -> Array:
        """The intercept alone, and an SD of 1, as in lme4."""
        tau = math.asinh(1 / model.sd_scale)
        if self.problem.loss.quadratic:
            return np.array([tau])
        return np.append(np.linalg.solve(model.basis[model.estimated], z[model.estimated]), tau)

    def _query(self, model: Model, at: Array) -> Query:
        problem, fields = self.problem, likelihoods.fields(model)
        inputs: dict[str, Array | float] = {"basis": model.basis, "sd": model.sd_at(at[-1])}
        if problem.loss.quadratic:
            around = np.zeros(model.size) if self.best is None else self.best.coefficients
            inputs |= {"coefficients": around, "unit": problem.predictor_scale}
        else:
            inputs["coefficients"] = at[:-1]
            # With no point to go back to, the site that overflows refuses, and so is named.
            fields += [fixed512("overflows")] * (self.best is not None)
        return problem.query("mixed", inputs, fields)

    def _evaluation(self, model: Model, asked: Query, sums: Arrays) -> Evaluation:
        at = self._start(model, self.problem.start()) if self.step is None else self.step.trial
        if self.problem.loss.quadratic:
            return likelihoods.profiled(model, float(at[-1]), asked.arrays["coefficients"], sums)
        return likelihoods.by_quadrature(model, at, sums)

    def _next_step(self, model: Model, found: Evaluation | None) -> search.Step:
        """`found` is None after an overflow."""
        last, value = self.step, math.inf if found is None else found.point.value
        if last and value > last.base.value + _ROUNDING * (
            abs(last.base.value) + self.problem.rows
        ):
            return last.shortened(value)
        assert found is not None
        self.best, step = found, search.newton(found.point, model.groups, last)
        self.creeping = self.creeping + 1 if last and _creeps(last, step) else 0
        return step

    def _outcome(
        self, model: Model, best: Evaluation, step: search.Step, last: bool
    ) -> Outcome | None:
        tol = self.problem.spec.tol or _TOL
        self._check_sd(model.sd_at(best.point.at[-1]))
        negligible = _SEPARATED_AT_THE_END if last else _SEPARATED
        if self.creeping >= _CREEPING_STEPS and step.decrement <= negligible:
            return report.separable(model, best, step.change[:-1])
        # A loose tolerance must not pass separation off as a fit.
        if step.decrement <= (min(tol, _TOL) if self.creeping else tol):
            return report.outcome(model, best, "converged", tol)
        if step.length < _SHORTEST and step.decrement < _SEPARATED:
            return report.outcome(model, best, "stalled", tol)
        if not last:
            return None
        growing = step.change[:-1] if self.creeping >= _CREEPING_STEPS else None
        return report.outcome(model, best, "max_rounds", tol, growing)

    def _check_sd(self, sd: float) -> None:
        spec = self.problem.spec
        if sd > (_ENDLESS_RATIO if self.problem.loss.quadratic else _ENDLESS_SD):
            raise InputError(
                f'the groups of "{spec.random_intercept}" and the columns fix "{spec.target}" in '
                "every row, so the groups' share of its variance grows without end; fit one row "
                "for each group, with no random intercept."
            )


def _creeps(last: search.Step, step: search.Step) -> bool:
    before, now = last.change[:-1], step.change[:-1]
    return bool(now @ before > 0.5 * before @ before and step.decrement < 0.7 * last.decrement)
