"""What each family's likelihood says at the optimum, by R's conventions."""

import math
from dataclasses import dataclass

from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.sums import Field, fixed128, fixed512
from splitfit_core.numerics.symmetric import from_triangle, triangle_length


@dataclass(frozen=True)
class Likelihood:
    deviance: float
    log_likelihood: float | None
    aic: float | None
    information: Array
    """In z, for a unit of weight and of dispersion."""
    dispersion: float | None = None
    """Set only if it is estimated. Tests are then by t and F."""
    theta: float | None = None
    theta_standard_error: float | None = None


def fields(problem: Problem) -> list[Field]:
    rule, scalars = problem.loss, []
    if rule.dispersed:
        scalars += ["pearson", *["log_targets"] * rule.positive]
    elif rule.target == "count" or problem.coding.shares:
        scalars.append("log_factorials")
    elif rule.target == "real":
        scalars.append("log_weights")
    asked = list(map(fixed512, scalars))
    # Without --trials or --cluster, a probit's errors have always come from the observed Hessian.
    as_in_r = problem.spec.loss == "probit" and (problem.spec.trials or problem.spec.cluster)
    if rule.dispersed or rule.has_theta or as_in_r:
        length = triangle_length(problem.size)
        asked.append(fixed128("information", length, scale=problem.curvature_scale))
    return asked


def at_optimum(
    problem: Problem, hessian: Array, sums: Arrays, parameters: int, freedom: int
) -> Likelihood | None:
    """None if nothing is left to estimate a dispersion from."""
    rule, weight, loss = problem.loss, problem.total_weight, float(sums["loss"])
    deviance = 2 * weight * (loss - float(sums["least_loss"]))
    if problem.events:
        # A partial likelihood has no saturated model.
        deviance = 2 * weight * loss
    information = from_triangle(sums["information"]) if "information" in sums else hessian
    if (rule.quadratic or rule.dispersed) and (freedom <= 0 or deviance <= 0):
        return None
    if rule.quadratic:
        value = _gaussian(problem, deviance, float(sums["log_weights"]))
        return Likelihood(
            deviance, value, 2 * (parameters - value), information, deviance / freedom
        )
    if rule.dispersed:
        dispersion = weight * float(sums["pearson"]) / freedom
        if "log_targets" not in sums:
            # Tweedie's density is an infinite series in every row, and R gives none either.
            return Likelihood(deviance, None, None, information, dispersion)
        value = _gamma(weight, deviance, float(sums["log_targets"]))
        return Likelihood(deviance, value, 2 * (parameters + 1 - value), information, dispersion)
    value = -weight * (loss + float(sums.get("log_factorials", 0)))
    return Likelihood(deviance, value, 2 * (parameters + rule.has_theta - value), information)


def _gaussian(problem: Problem, deviance: float, log_shares: float) -> float:
    rows = problem.rows
    log_weights = log_shares + rows * math.log(problem.total_weight)
    return (log_weights - rows * (1 + math.log(2 * math.pi * deviance / rows))) / 2


def _gamma(weight: float, deviance: float, mean_log: float) -> float:
    """R takes the shape from the mean deviance here, and not from Pearson's dispersion."""
    shape = weight / deviance
    return weight * (shape * (math.log(shape) - 1) - math.lgamma(shape) - 1 / 2 - mean_log)
