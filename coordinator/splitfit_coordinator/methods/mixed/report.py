"""A mixed model's estimates, errors and warnings, by lme4's conventions."""

import math
from collections.abc import Iterator

import numpy as np

from splitfit_coordinator.linear.inference import wald
from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.methods.mixed import likelihoods
from splitfit_coordinator.methods.mixed.likelihoods import Evaluation
from splitfit_coordinator.methods.mixed.model import Model
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import quoted
from splitfit_core.results.model import Inference, Status

_FEW_GROUPS = 5
# Past this, a small group of like outcomes has an integrand too lopsided for 25 points.
_ROUGH_SD = 5.0
_WHY: dict[Status, str | None] = {
    "converged": None,
    "stalled": (
        "Rounding keeps the fit from its tolerance. Columns may be nearly collinear; drop one, or "
        "loosen --tol."
    ),
}


def outcome(
    model: Model, best: Evaluation, status: Status, tol: float, growing: Array | None = None
) -> Outcome:
    """`growing` is a direction in which the coefficients showed no sign of stopping."""
    z, value = _z(model, best.coefficients), likelihoods.log_likelihood(model, best.point.value)
    inference = _inference(model, best, z, value) if status in _WHY else None
    warnings = [*_warnings(model, model.sd_at(best.point.at[-1]), ended=status in _WHY)]
    if growing is not None:
        warnings.append(f"The target may be separable by {_columns_along(model, growing)}.")
    return Outcome(
        model.problem,
        z,
        status,
        -value / model.problem.total_weight,
        tol=tol,
        inference=inference,
        warnings=tuple(warnings),
        why=_WHY.get(status, ""),
    )


def separable(model: Model, best: Evaluation, direction: Array) -> Outcome:
    """`direction` is one in which the likelihood rises without end."""
    why = (
        f"The target is separable by {_columns_along(model, direction)}: some rows are predicted "
        "perfectly, so the data do not fix the coefficients. Drop such a column, merge its levels, "
        "or fit with a penalty and no random intercept."
    )
    z, value = _z(model, best.coefficients), likelihoods.log_likelihood(model, best.point.value)
    return Outcome(model.problem, z, "separable", -value / model.problem.total_weight, why=why)


def _columns_along(model: Model, direction: Array) -> str:
    [moves] = np.abs(model.problem.layout.coefficients(model.basis @ direction))
    chosen = np.flatnonzero(moves > 0.05 * moves.max(initial=0))
    return quoted(model.problem.coding.columns_at(chosen))


def _z(model: Model, coefficients: Array) -> Array:
    return model.basis @ coefficients * model.problem.predictor_scale


def _inference(model: Model, best: Evaluation, z: Array, log_likelihood: float) -> Inference:
    problem, columns = model.problem, model.problem.coding.columns
    units = model.to_own_units * problem.predictor_scale
    places = map(problem.layout.locate, model.estimated.tolist())
    estimates = wald.Estimates(
        names=[(None, None if at is None else columns[at]) for _, at in places],
        values=np.column_stack(problem.in_own_units(z)).ravel()[model.estimated],
        covariance=units @ best.covariance @ units.T,
    )
    sd = model.sd_at(best.point.at[-1])
    residual_sd = None if best.residual_sd is None else best.residual_sd * problem.predictor_scale
    parameters = model.size + 1 + problem.loss.quadratic
    return Inference(
        statistic="z",
        sandwich=False,
        deviance=-2 * log_likelihood,
        degrees_of_freedom=problem.rows - parameters,
        log_likelihood=log_likelihood,
        aic=2 * (parameters - log_likelihood),
        aliased=tuple(columns[column] for column in problem.aliased),
        terms=wald.terms(estimates),
        joint_tests=wald.joint_tests(estimates, problem.coding, None),
        random_sd=sd * (residual_sd or 1.0),
        residual_sd=residual_sd,
        intraclass_correlation=sd**2 / (sd**2 + _row_variance(model)),
        groups=model.groups,
        reml=problem.loss.quadratic and problem.spec.reml,
    )


def _row_variance(model: Model) -> float:
    """In the SD's units: a residual's, a latent logistic variable's, or a mean count's log's."""
    if model.problem.spec.loss == "poisson":
        return math.log1p(1 / model.problem.target_mean)
    return 1.0 if model.problem.loss.quadratic else math.pi**2 / 3


def _warnings(model: Model, sd: float, *, ended: bool) -> Iterator[str]:
    spec = model.problem.spec
    if sd == 0 and ended:
        yield (
            "The random intercept's variance is estimated at 0: the groups differ no more than "
            "their rows would by chance, and the estimates are those of a fit without it."
        )
    if sd > _ROUGH_SD and not model.problem.loss.quadratic:
        yield (
            f"The random intercept's SD is {sd:.3g}. If most groups have one outcome throughout, "
            "the quadrature is rough at such an SD, and the true estimate may be infinite."
        )
    if model.groups < _FEW_GROUPS:
        yield (
            f"There are only {model.groups} groups, so their variance is poorly known, and the "
            "errors of columns that vary mostly between groups may be much too small."
        )
    if spec.grouped_by and model.problem.sites > 1:
        yield f'A value of "{spec.grouped_by}" that two sites have is taken as two groups.'
