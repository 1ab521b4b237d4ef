"""What the sites are asked at a point, and the likelihood that their sums make."""

import math

import numpy as np
from msgspec import Struct

from splitfit_coordinator.methods.mixed.model import Model
from splitfit_coordinator.methods.mixed.search import Point, positive_inverse
from splitfit_core.arrays import Array, Arrays
from splitfit_core.errors import InputError
from splitfit_core.job.sums import Field, fixed128, fixed512, roomy
from splitfit_core.numerics.symmetric import from_triangle, triangle_length

_PRODUCTS = ("products", "products_slope", "products_curvature")
# Residuals whose squares are this share of the target's are its rounding.
_EXACT = 1e-15


class Evaluation(Struct, frozen=True):
    point: Point
    coefficients: Array
    """In the model's basis, and in units of the target's size under the squared loss."""
    covariance: Array
    residual_sd: float | None = None


def fields(model: Model) -> list[Field]:
    length, scale = triangle_length(model.size + 1), model.problem.total_weight
    if model.problem.loss.quadratic:
        # The derivatives fall as the fourth and sixth powers of a large SD.
        products = (roomy(fixed128(name, length, scale=1.0)) for name in _PRODUCTS)
        return [*products, fixed512("log_determinant", 3)]
    gradient = fixed128("gradient", model.size + 1, scale=scale)
    scalars = ["loss", *["misclassified"] * (model.problem.spec.loss == "logistic")]
    return [*map(fixed512, scalars), gradient, fixed128("hessian", length, scale=scale)]


def by_quadrature(model: Model, at: Array, sums: Arrays) -> Evaluation:
    """As glmer's, the errors allow for the SD's being estimated."""
    gradient, hessian = sums["gradient"].copy(), from_triangle(sums["hessian"])
    # At an SD of 0 the coefficients and the SD have no curvature in common.
    used = slice(None if at[-1] else -1)
    covariance = positive_inverse(hessian[used, used])[: model.size, : model.size]
    pace = model.sd_scale * math.cosh(at[-1])
    hessian[-1] *= pace
    hessian[:, -1] *= pace
    hessian[-1, -1] += gradient[-1] * model.sd_at(at[-1])
    gradient[-1] *= pace
    return Evaluation(Point(at, float(sums["loss"]), gradient, hessian), at[:-1], covariance)


def profiled(model: Model, tau: float, around: Array, sums: Arrays) -> Evaluation:
    """The squared loss, at the best coefficients and residual SD for τ. Sites took those `around`.

    Each of the three terms of −2·log-likelihood has its value and two derivatives in SD².
    """
    problem, size = model.problem, model.size
    products, slope, curvature = (from_triangle(sums[name]) for name in _PRODUCTS)
    inverse = positive_inverse(products[:size, :size])
    step = inverse @ products[:size, -1]
    residual = np.append(-step, 1.0)
    squares = float(residual @ products @ residual)
    if squares <= _EXACT * products[-1, -1]:
        raise InputError(
            f'the columns fit "{problem.spec.target}" exactly, which leaves no variance to share '
            "out; fit with no random intercept."
        )
    pull = slope[:size] @ residual
    first = residual @ slope @ residual / squares
    second = (residual @ curvature @ residual - 2 * pull @ inverse @ pull) / squares - first**2
    freedom = problem.rows - size * problem.spec.reml
    variance = squares / freedom
    deviance = freedom * np.array([1 + math.log(2 * math.pi * variance), first, second])
    deviance += sums["log_determinant"]

    relative = inverse @ slope[:size, :size]
    _check_freedom(model, -np.trace(relative) / sums["log_determinant"][1])
    if problem.spec.reml:
        bend = np.sum(inverse * curvature[:size, :size]) - np.sum(relative * relative.T)
        deviance += [-np.linalg.slogdet(inverse)[1], np.trace(relative), bend]

    # SD² is scale²·sinh²τ.
    pace, bend = model.sd_scale**2 * np.array([math.sinh(2 * tau), 2 * math.cosh(2 * tau)])
    value, first, second = deviance / 2
    hessian = np.array([[second * pace**2 + first * bend]])
    point = Point(np.array([tau]), float(value), np.array([first * pace]), hessian)
    return Evaluation(point, around + step, variance * inverse, math.sqrt(variance))


def log_likelihood(model: Model, value: float) -> float:
    problem = model.problem
    if not problem.loss.quadratic:
        return model.saturated - value
    value += (problem.rows - model.size * problem.spec.reml) * math.log(problem.target_size)
    # The restricted likelihood depends on the columns' units, and lme4 takes them as they are.
    return float(np.linalg.slogdet(model.to_own_units)[1]) * problem.spec.reml - value


def _check_freedom(model: Model, explained: float) -> None:
    """`explained` is the share of the groups' indicators that the columns span."""
    if explained > 1 - 1e-9:
        name = model.problem.spec.random_intercept
        raise InputError(
            f'the columns already give each of the {model.groups:,} groups of "{name}" its own '
            "intercept, which leaves no variance to estimate; drop a column that is constant "
            "within groups, or the random intercept."
        )
