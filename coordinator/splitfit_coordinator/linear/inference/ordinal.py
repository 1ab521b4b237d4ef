"""An ordinal model's estimates as R's polr has them: coefficients, and thresholds apart."""

import numpy as np

from splitfit_coordinator.linear import thresholds
from splitfit_coordinator.linear.inference.wald import Estimates
from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array


def parted(
    problem: Problem, z: Array, equation: Estimates, covariance: Array
) -> tuple[Estimates, Estimates]:
    """`covariance` is of the `equation`'s intercept and coefficients, and then of the gaps."""
    end, identity = len(equation.values), np.eye(len(covariance))
    to_thresholds = thresholds.from_gaps(identity[0], identity[end:])
    return (
        Estimates(equation.names[1:], equation.values[1:], covariance[1:end, 1:end]),
        Estimates(
            [(None, name) for name in thresholds.names(problem.coding.classes)],
            thresholds.from_gaps(equation.values[0], problem.layout.extras_of(z)),
            to_thresholds @ covariance @ to_thresholds.T,
        ),
    )
