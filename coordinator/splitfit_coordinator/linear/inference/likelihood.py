"""What each family's likelihood says at the optimum, by R's conventions."""

import math
from dataclasses import dataclass

from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.sums import Field, fixed512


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
    asked = []
    if problem.loss.target == "count" or problem.coding.shares:
        asked.append(fixed512("log_factorials"))
    if problem.loss.target == "real":
        asked.append(fixed512("log_weights"))
    return asked


def at_optimum(
    problem: Problem, hessian: Array, sums: Arrays, parameters: int, freedom: int
) -> Likelihood | None:
    """None if nothing is left to estimate a dispersion from."""
    weight, loss, rows = problem.total_weight, float(sums["loss"]), problem.rows
    deviance = 2 * weight * (loss - float(sums["least_loss"]))
    if not problem.loss.quadratic:
        value = -weight * (loss + float(sums.get("log_factorials", 0)))
        return Likelihood(deviance, value, 2 * parameters - 2 * value, hessian)
    if freedom <= 0 or deviance <= 0:
        return None
    log_weights = float(sums["log_weights"]) + rows * math.log(weight)
    value = (log_weights - rows * (1 + math.log(2 * math.pi * deviance / rows))) / 2
    return Likelihood(deviance, value, 2 * parameters - 2 * value, hessian, deviance / freedom)
