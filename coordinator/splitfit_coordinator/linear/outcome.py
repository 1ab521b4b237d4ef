"""Where a method ended, and the model that says so in the user's terms."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec import Struct

from splitfit_coordinator.linear import listing, thresholds
from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import Coding, quoted
from splitfit_core.results import model
from splitfit_core.results.model import Equation, Inference, ModelResult, Progress, Status

_FEW_CLUSTERS = 30

WHY_IT_STOPPED: dict[Status, str] = {
    "converged": "The fit stopped because ADMM's residuals were small, not because of its gap.",
    "settled": "The fit has settled, but has no certificate of its gap.",
    "deadline": "The job ended before the fit had settled, so this is the best model so far.",
    "max_rounds": "The fit reached its round limit short of the tolerance; raise --max-rounds.",
    "stalled": (
        "Rounding keeps the fit from proving its tolerance. Columns may be nearly collinear; "
        "drop one, add a penalty or loosen --tol."
    ),
    "separable": (
        "The target is separable: some combination of columns predicts all rows, or some of them, "
        "perfectly, so the data do not fix the coefficients. Add a penalty, such as --l2 0.01."
    ),
    "private": (
        "The fit ran its fixed rounds on noisy sums, so it has no objective and no gap, and its "
        "row count is noisy."
    ),
}


class Outcome(Struct, frozen=True):
    problem: Problem
    z: Array
    status: Status
    objective: float | None = None
    gap: float | None = None
    tol: float | None = None
    privacy: model.PrivacyReport | None = None
    inference: Inference | None = None
    baseline_hazard: model.BaselineHazard | None = None
    path: model.PathReport | None = None
    warnings: tuple[str, ...] = ()
    why: str | None = ""
    """Why it stopped, where the usual words for its status would be wrong. None if all is well."""


def model_of(outcome: Outcome, sites: tuple[str, ...], history: Sequence[Progress]) -> ModelResult:
    problem = outcome.problem
    coding = listing.without_withheld(problem.coding, problem.withheld)
    classes = () if problem.loss.ordered else coding.classes
    equations = equations_of(problem, outcome.z)
    cuts = dict(zip(thresholds.names(coding.classes), equations[0].thresholds, strict=False))
    report = model.FitReport(
        status=outcome.status,
        objective=outcome.objective,
        gap=outcome.gap,
        rounds=history[-1].round,
        rows=problem.rows,
        sites=len(sites),
        tol=outcome.tol,
        rows_left_out=problem.rows_left_out,
        left_out_by=problem.left_out.by_column,
        left_out_withheld=problem.left_out.withheld,
        where=str(problem.spec.where) if problem.spec.where else None,
        rows_filtered_out=problem.left_out.filtered,
        site_names=sites,
        warnings=tuple(_warnings(outcome)),
    )
    return ModelResult(
        format=model.FORMAT,
        loss=problem.spec.loss,
        intercept=0.0 if classes else equations[0].intercept,
        coefficients={} if classes else equations[0].coefficients,
        classes=dict(zip(classes, equations, strict=True)) if classes else None,
        theta=problem.theta,
        baseline_hazard=outcome.baseline_hazard,
        thresholds=cuts or None,
        standard_errors=None if classes else _standard_errors(outcome.inference, coding),
        fit=report,
        inference=outcome.inference,
        path=outcome.path,
        privacy=outcome.privacy,
        options=problem.spec,
        coding=coding,
        history=tuple(history),
    )


def equations_of(problem: Problem, z: Array, zeros: bool = True) -> tuple[Equation, ...]:
    coding, (intercepts, coefficients) = problem.coding, problem.in_own_units(z)
    if problem.withheld and coding.numbered is None:
        coding = listing.without_withheld(coding, problem.withheld)
        coefficients = coefficients[:, np.isin(problem.coding.columns, coding.columns)]
    if problem.loss.ordered:
        cuts = thresholds.from_gaps(intercepts[0], problem.layout.extras_of(z))
        named = listing.named_coefficients(coding, coefficients[0], zeros)
        return (Equation(0.0, named, tuple(cuts.tolist())),)
    return tuple(
        Equation(float(intercept), listing.named_coefficients(coding, values, zeros))
        for intercept, values in zip(intercepts, coefficients, strict=True)
    )


def _standard_errors(inference: Inference | None, coding: Coding) -> model.StandardErrors | None:
    if inference is None:
        return None
    errors = {term.column: term.standard_error for term in inference.terms}
    by_column = {column: errors.get(column) for column in coding.columns}
    return model.StandardErrors(errors.get(None), by_column)


def _warnings(outcome: Outcome) -> Iterator[str]:
    problem = outcome.problem
    yield from listing.constant_warnings(problem.coding, problem.factors, problem.withheld)
    if problem.aliased:
        names = quoted(problem.coding.columns[column] for column in problem.aliased)
        others = "the baseline hazards or " * bool(problem.events) + "earlier columns"
        yield f"Aliased with {others}, and so left at 0: {names}."
    yield from problem.left_out.warnings(problem.rows, problem.rows_left_out)
    if unnamed := problem.rows_unnamed:
        yield f"Rows left out for a level too rare for any site to name: {unnamed:,}."
    if outcome.inference and 0 < problem.clusters < max(_FEW_CLUSTERS, problem.size + 1):
        yield (
            f"There are only {problem.clusters} clusters, so the standard errors may be much too "
            f"small. They need some {_FEW_CLUSTERS} or more, and more than there are parameters."
        )
    if problem.events and len(censored := problem.coding.negative) > 1:
        yield f'These values of "{problem.spec.event}" count as censored: {quoted(censored)}.'
    if outcome.status != "optimal" and outcome.why is not None:
        yield outcome.why or WHY_IT_STOPPED[outcome.status]
    yield from outcome.warnings
