"""The penalty's prox in a metric: the z-update, and the proximal Newton step."""

import numpy as np
from scipy import linalg

from splitfit_core.arrays import Array
from splitfit_core.errors import SplitfitError
from splitfit_core.metric_prox.active_set import active_set
from splitfit_core.metric_prox.multipliers import multipliers
from splitfit_core.penalties import Coupled, Penalty


def times(metric: Array, v: Array) -> Array:
    return metric * v if metric.ndim == 1 else metric @ v


def prox_step(penalty: Penalty, metric: Array, gradient: Array, start: Array) -> Array:
    """argmin over Δ of gradient·Δ + ½ΔᵀMΔ + penalty(start + Δ).

    A certificate needs Δ to rounding. So Δ is the unknown, where start + Δ would lose its digits,
    and a full metric gets second-order methods, where coordinate descent would crawl along nearly
    collinear columns.
    """
    if metric.ndim == 1:
        return penalty.prox(start - gradient / metric, 1 / metric) - start
    if isinstance(penalty, Coupled):
        return multipliers(penalty, _definite(metric, 0.0), gradient, start)
    curvature = _definite(metric, penalty.l2)
    return active_set(penalty, curvature, gradient + penalty.l2 * start, start)


def _definite(metric: Array, l2: Array | float) -> Array:
    """With l2 on its diagonal. Aliased columns make it singular: the least ridge mends that."""
    diagonal = np.diag(metric) + l2
    ridge = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
    matrix = np.empty(metric.shape)
    for weight in (1e-12, 1e-10, 1e-8, 1e-4):
        # Half the ridge must do, so that every principal block factorises too.
        matrix[:] = metric
        np.fill_diagonal(matrix, diagonal + weight / 2 * ridge)
        if linalg.lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)[1] == 0:
            matrix[:] = metric
            np.fill_diagonal(matrix, diagonal + weight * ridge)
            return matrix
    raise SplitfitError("the sum of the sites' curvatures is not positive semidefinite.")
