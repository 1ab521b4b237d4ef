"""The penalty's prox in a metric: the z-update, and the proximal Newton step."""

from contextlib import suppress
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from splitfit_core.arrays import Array
from splitfit_core.errors import SplitfitError
from splitfit_core.libraries import is_installed
from splitfit_core.numerics.metric_prox.active_set import active_set
from splitfit_core.numerics.metric_prox.multipliers import multipliers
from splitfit_core.penalties import Coupled, Penalty


@cache
def _threads() -> ThreadpoolController:
    """It knows only the libraries that are loaded by now, and SciPy has a BLAS of its own."""
    if is_installed("scipy"):
        import scipy.linalg  # noqa: F401
    return ThreadpoolController()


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
    # numpy, SciPy and torch each have threads that spin when idle. Taking turns at steps this
    # short, they cost more than they give.
    with _threads().limit(limits=1, user_api="blas"):
        return _full_step(penalty, metric, gradient, start)


def _full_step(penalty: Penalty, metric: Array, gradient: Array, start: Array) -> Array:
    # Aliased columns make a Hessian singular. The least ridge that mends it is added.
    for ridge in (1e-12, 1e-10, 1e-8, 1e-4):
        with suppress(np.linalg.LinAlgError):
            if isinstance(penalty, Coupled):
                # Half the ridge must do, so that every principal block factorises too.
                np.linalg.cholesky(_with_ridge(metric, 0.0, ridge / 2))
                return multipliers(penalty, _with_ridge(metric, 0.0, ridge), gradient, start)
            curvature = _with_ridge(metric, penalty.l2, ridge)
            return active_set(penalty, curvature, gradient + penalty.l2 * start, start)
    raise SplitfitError("the sum of the sites' curvatures is not positive semidefinite.")


def _with_ridge(metric: Array, l2: Array | float, ridge: float) -> Array:
    diagonal, matrix = np.diag(metric) + l2, metric.copy()
    sizes = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
    np.fill_diagonal(matrix, diagonal + ridge * sizes)
    return matrix
