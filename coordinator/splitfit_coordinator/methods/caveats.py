"""Warnings of limits that bind, standard errors that are missing, and options that did nothing."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.admm.plan import LARGEST_FOR_ERRORS, Plan, too_few_rows
from splitfit_coordinator.setup import shares
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import Coding, quoted
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.spec import FitSpec
from splitfit_core.penalties import Coupled
from splitfit_core.penalties.from_options import limits
from splitfit_core.results.model import ModelResult
from splitfit_core.text import counted

# A prox puts a point on its limit but for rounding. This is a share of the limit.
_ON_THE_LIMIT = 1e-9
_NAMED = 6


def added(model: ModelResult, outcome: Outcome | None = None) -> ModelResult:
    """A split by columns has no `outcome`, and neither limits nor standard errors."""
    found = [*_idle_options(model)]
    # A private fit's solution is a mean, which lies inside the limits, so it reports its own.
    if outcome is not None and outcome.privacy is None:
        found += [*binding_limits(outcome.problem, [outcome.z]), *_missing_errors(outcome)]
        found += shares.warnings(outcome.problem)
    return model.with_warnings(*found)


def binding_limits(problem: Problem, points: Sequence[Array]) -> Iterator[str]:
    """Those that hold back most of the points whose mean is the solution."""
    spec, coding, varies = problem.spec, problem.coding, problem.factors > 0

    def mostly(held: Sequence[ArrayLike]) -> NDArray[np.bool_]:
        return np.asarray(np.mean(np.array(held), axis=0) > 0.5)

    coefficients = [problem.in_own_units(z)[1] for z in points]
    if spec.limits:
        lower, upper = limits(spec, coding)
        # The lasso and its kin make zeros of their own, which a limit of 0 may have no part in.
        sparse = spec.l1 or spec.group_lasso or (spec.p == 1 and (spec.lp or spec.ball))
        for name, ends in (("lower", lower), ("upper", upper)):
            on_it = [np.isclose(w, ends, rtol=_ON_THE_LIMIT, atol=0) for w in coefficients]
            if (reached := mostly(on_it).any(0) & varies).any():
                doubt = sparse and not ends[reached].all()
                yield (
                    f"The {name} limit binds at the solution, for {_columns(coding, reached)}."
                    + " The penalty alone may have put some of these at 0." * bool(doubt)
                )
        if (unmet := ~varies & ((lower > 0) | (upper < 0))).any():
            yield f"A constant column stays at 0, outside its limits: {_columns(coding, unmet)}."
    if not isinstance(penalty := problem.penalty, Coupled):
        return
    if spec.ball is not None:
        norms = [np.linalg.norm(penalty.scales * z[penalty.tied], spec.p) for z in points]
        if np.median(norms) >= spec.ball * (1 - _ON_THE_LIMIT):
            yield f"--ball binds at the solution: the coefficients' norm is held to {spec.ball:g}."
    if spec.simplex:
        zeros = mostly([w[0] == 0 for w in coefficients])
        if (held := np.isin(1 + np.arange(coding.width), penalty.tied) & zeros).any():
            yield f"--simplex's limit of 0 binds at the solution, for {_columns(coding, held)}."


def _columns(coding: Coding, chosen: NDArray[np.bool_]) -> str:
    places = np.flatnonzero(chosen)
    more = f" and {len(places) - _NAMED:,} more" * (len(places) > _NAMED)
    return quoted(coding.columns_at(places[:_NAMED])) + more


def _missing_errors(outcome: Outcome) -> Iterator[str]:
    problem, spec = outcome.problem, outcome.problem.spec
    expected = problem.loss.likelihood and spec.plain
    if outcome.inference is not None or not expected:
        return
    if outcome.status not in ("optimal", "converged", "settled"):
        # The status has a warning of its own, which is enough unless errors were asked for.
        if spec.sandwich:
            yield "--sandwich gave no standard errors, because the fit stopped short."
        return
    if too_few_rows(problem):
        why = "the model has as many parameters as rows, or more"
    elif Plan(problem).infers:
        why = "the fit is exact, or its Hessian is singular to rounding"
    elif spec.metric == "auto" and spec.rho is None:
        why = (
            f"the model has {problem.size:,} parameters. Past {LARGEST_FOR_ERRORS:,}, their "
            "Hessian is summed only with --metric curvature"
        )
    else:
        why = (
            "they need the full Hessian, which --metric, --rho or a site's rule "
            '"allow_curvature" ruled out'
        )
    yield f"There are no standard errors: {why}."


def _idle_options(model: ModelResult) -> Iterator[str]:
    spec, fit = model.options, model.fit
    penalties = (spec.l1, spec.l2, spec.group_lasso, spec.lp, spec.penalty, spec.ball, spec.simplex)
    if spec.unpenalized and not any(penalties):
        yield "--unpenalized did nothing, as there is no penalty."
    if idle := _idle_categories(spec):
        yield f"--categorical did nothing for {quoted(idle)}, which the model uses as numbers."
    if spec.privacy is not None:
        bounded = {bound.name for bound in spec.privacy.bounds}
        if idle := [name for name in (*spec.drop, *spec.categorical) if name not in bounded]:
            yield (
                f"--drop or --categorical did nothing for {quoted(idle)}: under --epsilon, the "
                "only columns are those in --bounds."
            )
    if spec.group_size > max(fit.sites, 2):
        yield (
            f"--group-size is {spec.group_size}, but the job has {counted(fit.sites, 'site')}, "
            "which made one group."
        )
    if spec.max_rounds and spec.max_rounds < fit.rounds and spec.path is None and not spec.privacy:
        yield (
            f"--max-rounds is {spec.max_rounds}, but set-up and the steps that cannot be cut "
            f"short took the fit to {fit.rounds} rounds."
        )


def _idle_categories(spec: FitSpec) -> list[str]:
    numbers = {spec.weights, spec.offset, spec.trials}
    if LOSSES[spec.loss].target in ("real", "count", "events"):
        numbers.add(spec.target)
    return [name for name in spec.categorical if name and name in numbers]
