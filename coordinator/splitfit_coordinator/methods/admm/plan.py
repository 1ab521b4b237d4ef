"""What ADMM does for a problem, as far as that follows from the problem alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from msgspec.structs import replace

from splitfit_coordinator.linear.problem import Problem
from splitfit_core.columns.coding import Description, quoted
from splitfit_core.errors import InputError
from splitfit_core.job.methods import METHODS
from splitfit_core.job.spec import FitSpec
from splitfit_core.penalties import Coupled

LARGEST_HESSIAN = 1024
"""Past this many columns the metric is diagonal: a Hessian's triangle would pass 8 MB."""

LARGEST_FOR_ERRORS = 2048
"""Standard errors are worth a triangle of up to 34 MB."""

LARGEST_FOR_SANDWICH = 4096
"""Those that were asked for are worth two of 134 MB, and some GB of memory."""

Metric = Literal["curvature", "diagonal", "scalar"]


def within_policies(spec: FitSpec, descriptions: Mapping[str, Description]) -> FitSpec:
    """An automatic metric does without the curvature, if any site keeps its own back."""
    strict = sorted(site for site, described in descriptions.items() if not described.curvature)
    if strict and spec.sandwich:
        raise InputError(
            f'--sandwich needs the Hessian, which the rule "allow_curvature" withholds at '
            f"{quoted(strict)}; do without one or the other."
        )
    if strict and spec.metric == "auto" and METHODS[spec.method].curvature:
        return replace(spec, metric="scalar")
    return spec


def with_errors(problem: Problem) -> Problem:
    """A wide fit that can have standard errors gets the full Hessian, as far as that is in reach.

    The choice goes into the options, so that it holds for the life of the job.
    """
    spec = problem.spec
    expected = problem.loss.likelihood and spec.plain and METHODS[spec.method].curvature
    if not expected or (spec.metric, Plan(problem).metric) != ("auto", "diagonal"):
        return problem
    if too_few_rows(problem):
        return problem
    if problem.size <= (LARGEST_FOR_SANDWICH if spec.sandwich else LARGEST_FOR_ERRORS):
        return replace(problem, spec=replace(spec, metric="curvature"))
    if spec.sandwich:
        raise InputError(
            f"--sandwich takes up to {LARGEST_FOR_SANDWICH:,} parameters, and this model has "
            f"{problem.size:,}. Use fewer columns, or add --metric curvature, and each site sends "
            f"{16 * problem.size**2 / 1e6:,.0f} MB a round."
        )
    return problem


def too_few_rows(problem: Problem) -> bool:
    """Whether an equation has a parameter for every row, and so leaves no degree of freedom."""
    return problem.rows <= int((problem.factors > 0).sum()) + problem.intercept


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
        problem, spec, classes = self.problem, self.problem.spec, self.problem.coding.classes
        sparse = spec.l1 > 0 and not classes and not isinstance(problem.penalty, Coupled)
        return sparse and spec.polish and (spec.metric, self.metric) == ("auto", "diagonal")

    @property
    def polishes(self) -> bool:
        return self.has_working_set or (self.problem.spec.polish and self.metric == "curvature")

    @property
    def opens_with_admm(self) -> bool:
        """One Newton step solves a quadratic, and the others' x-updates would cost too much."""
        loss = self.problem.loss
        newton_first = (
            loss.quadratic or loss.ordered or loss.needs_smoothing or self.has_working_set
        )
        return not (self.polishes and (newton_first or loss.target == "events"))

    @property
    def admm_has_newton_duals(self) -> bool:
        return self.metric == "curvature" and not self.problem.loss.needs_smoothing

    @property
    def stops_on_residuals(self) -> bool:
        """Only a Newton step's dual point can meet more than one equality."""
        problem = self.problem
        one_intercept = not problem.coding.classes or not problem.spec.intercept
        one_equality = problem.penalised and one_intercept
        can_bound = one_equality or self.polishes or self.admm_has_newton_duals
        return problem.spec.rho is not None or not can_bound

    @property
    def may_separate(self) -> bool:
        return self.problem.loss.open_ended and not self.problem.penalised

    @property
    def infers(self) -> bool:
        """Whether the fit has standard errors."""
        problem = self.problem
        return problem.loss.likelihood and problem.spec.plain and self.metric == "curvature"

    @property
    def reconditions(self) -> bool:
        """Whether the fit may change its coordinates. A path's fits share theirs."""
        return self.polishes and self.metric == "curvature" and self.problem.spec.path is None

    @property
    def last_hessian_is_idle(self) -> bool:
        """Errors, a path's next fit and θ's next step read it. Other steps are hard to foresee."""
        problem = self.problem
        foreseeable = self.admm_has_newton_duals and not self.may_separate
        read = self.infers or problem.spec.path is not None or problem.loss.has_theta
        return foreseeable and not read

    @property
    def tol(self) -> float:
        problem = self.problem
        if problem.spec.tol is not None:
            return problem.spec.tol
        if not problem.loss.smooth:
            return 1e-6 if self.polishes else 1e-4
        return 1e-6 if self.stops_on_residuals else 1e-8
