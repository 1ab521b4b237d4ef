"""The middle of a sandwich: the outer products of the gradients of rows, or of clusters."""

import numpy as np

from splitfit_agent.linear.backend import Tensor, to_numpy, zeros_beside
from splitfit_agent.linear.cox.problem import CoxProblem
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.thresholds import ThresholdDesign
from splitfit_core.arrays import Array


def gradient_spread(problem: LocalProblem, e: Tensor, slopes: Tensor) -> Array:
    if isinstance(problem, CoxProblem):
        return problem.gradient_spread(e)
    design, scores = problem.design, problem.weighted(slopes)
    if problem.clusters is not None:
        gradients = _by_cluster(problem, scores, problem.clusters)
        return gradients @ gradients.T
    if isinstance(design, ThresholdDesign):
        return to_numpy(design.outer_products(scores))
    products = scores**2 if scores.ndim == 1 else scores[:, :, None] * scores[:, None]
    return to_numpy(design.gram(products))


def _by_cluster(
    problem: LocalProblem, scores: Tensor, clusters: np.typing.NDArray[np.intp]
) -> Array:
    """A row for each entry of z. Taken one at a time, they need no copy of the design."""
    size = problem.design.columns
    gradients = np.empty((size, clusters.max(initial=-1) + 1))
    for entry in range(size):
        unit = zeros_beside(scores, size)
        unit[entry] = 1.0
        parts = scores * problem.design.times(unit)
        of_rows = parts if parts.ndim == 1 else problem.xp.sum(parts, axis=1)
        gradients[entry] = np.bincount(clusters, to_numpy(of_rows))
    return gradients
