"""What ADMM does for a problem, as far as that follows from the problem alone."""

from dataclasses import dataclass
from typing import Literal

from splitfit_coordinator.problem import Problem
from splitfit_core.penalties import Coupled

LARGEST_HESSIAN = 1024
"""Past this many columns the metric is diagonal: a Hessian's triangle would pass 8 MB."""

Metric = Literal["curvature", "diagonal", "scalar"]


@dataclass(frozen=True)
class Plan:
    problem: Problem

    @property
    def metric(self) -> Metric:
        spec = self.problem.spec
        if spec.rho is not None or spec.metric == "scalar":
            return "scalar"
        wide = spec.metric == "auto" and self.problem.size > LARGEST_HESSIAN
        return "diagonal" if wide or spec.metric == "diagonal" else "curvature"

    @property
    def has_working_set(self) -> bool:
        """A wide model that l1 keeps sparse is polished on a few columns at a time."""
        problem, spec = self.problem, self.problem.spec
        sparse = spec.l1 > 0 and problem.classes == 1 and not isinstance(problem.penalty, Coupled)
        return sparse and spec.polish and (spec.metric, self.metric) == ("auto", "diagonal")

    @property
    def polishes(self) -> bool:
        return self.has_working_set or (self.problem.spec.polish and self.metric == "curvature")

    @property
    def opens_with_admm(self) -> bool:
        """One Newton step solves a quadratic, and the others' x-updates would cost too much."""
        loss = self.problem.loss
        return not (self.polishes and (loss.quadratic or loss.straight or self.has_working_set))

    @property
    def admm_has_newton_duals(self) -> bool:
        return self.metric == "curvature" and not self.problem.loss.straight

    @property
    def stops_on_residuals(self) -> bool:
        """Only a Newton step's dual point can meet more than one equality."""
        problem = self.problem
        one_equality = problem.penalised and (problem.classes == 1 or not problem.spec.intercept)
        can_bound = one_equality or self.polishes or self.admm_has_newton_duals
        return problem.spec.rho is not None or not can_bound

    @property
    def may_escape(self) -> bool:
        return self.problem.loss.open_ended and not self.problem.penalised

    @property
    def infers(self) -> bool:
        """Whether the fit has standard errors."""
        problem = self.problem
        return problem.loss.likelihood and problem.spec.plain and self.metric == "curvature"

    @property
    def last_hessian_is_idle(self) -> bool:
        """Standard errors read it, as does a path's next fit. Other steps are hard to foresee."""
        problem = self.problem
        foreseeable = self.admm_has_newton_duals and not self.may_escape
        return foreseeable and not self.infers and problem.spec.path is None

    @property
    def tol(self) -> float:
        problem = self.problem
        if problem.spec.tol is not None:
            return problem.spec.tol
        if not problem.loss.smooth:
            return 1e-6 if self.polishes else 1e-4
        return 1e-6 if self.stops_on_residuals else 1e-8
