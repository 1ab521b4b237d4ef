"""The deviance of the intercept alone, where the target's pooled mean is enough to give it."""

import math

from scipy import special

from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Arrays


def deviance(problem: Problem, sums: Arrays) -> float | None:
    spec, mean = problem.spec, problem.target_mean
    # A fleet takes its means from the first devices to answer.
    if not spec.intercept or spec.fleet or problem.target_spread is not None:
        return None
    if spec.loss == "squared":
        return problem.total_weight * problem.target_size**2
    if spec.offset:
        return None
    if spec.loss in ("logistic", "probit"):
        loss = float(special.entr(mean) + special.entr(1 - mean))
    elif spec.loss == "poisson":
        loss = mean + float(special.entr(mean))
    elif spec.loss == "gamma":
        loss = math.log(mean) - float(sums["log_targets"])
    else:
        return None
    return 2 * problem.total_weight * (loss - float(sums["least_loss"]))
