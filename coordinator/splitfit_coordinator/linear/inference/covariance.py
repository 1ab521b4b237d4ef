"""The covariance of the estimates: the model's own, or the sandwich."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from splitfit_coordinator.linear.inference.likelihood import Likelihood
from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.sums import Field, fixed128
from splitfit_core.numerics.symmetric import from_triangle, triangle_length


@dataclass(frozen=True)
class Covariance:
    matrix: Array
    """In the columns' own units."""
    robust: bool = False
    clusters: int | None = None


def fields(problem: Problem) -> list[Field]:
    if not problem.spec.sandwich:
        return []
    scale = problem.slope_scale**2 / problem.rows
    return [fixed128("gradient_spread", triangle_length(problem.size), scale=scale)]


def of_estimates(
    problem: Problem, estimated: NDArray[np.intp], fit: Likelihood, sums: Arrays
) -> Covariance | None:
    """None if the information is singular to rounding."""
    block = np.ix_(estimated, estimated)
    try:
        factor = linalg.cho_factor(fit.information[block])
    except linalg.LinAlgError:
        return None
    # Rows of `units` give the terms in their own units from the entries of z.
    units = problem.to_own_units()[block]
    solved = linalg.cho_solve(factor, units.T)
    if problem.spec.sandwich:
        spread = from_triangle(sums["gradient_spread"])[block]
        # As sandwich::vcovCL has it: the gradients sum to 0, so one cluster's is not free.
        adjustment = problem.clusters / (problem.clusters - 1) if problem.clusters else 1.0
        # coxph makes no such adjustment.
        adjustment = 1.0 if problem.events else adjustment
        return Covariance(solved.T @ spread @ solved * adjustment, True, problem.clusters or None)
    return Covariance(units @ solved * ((fit.dispersion or 1.0) / problem.total_weight))
