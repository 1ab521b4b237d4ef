"""Minimises a quadratic plus any penalty with a prox, by the method of multipliers.

Each inner problem has the penalty's Moreau envelope in its place. That is smooth and convex, so
Newton's method solves it, with the prox's Jacobian for the envelope's curvature.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from splitfit_core.arrays import Array
from splitfit_core.calculus.roots import find_root
from splitfit_core.numerics import cholesky
from splitfit_core.penalties import Coupled

# The augmented Lagrangian's ρ. More converges in fewer passes, but magnifies the prox's rounding.
_RHO = 100.0
_MOST_PASSES = 30
_MOST_NEWTON_STEPS = 60


def multipliers(penalty: Coupled, curvature: Array, gradient: Array, start: Array) -> Array:
    roots = np.sqrt(np.diag(curvature))
    steps, net = 1 / (_RHO * roots**2), penalty.net
    total, dual = np.zeros_like(start), -gradient

    def envelope(at: Array) -> tuple[Array, Array, Array]:
        """The prox's argument and value, and the inner problem's gradient."""
        v = start + at + steps * dual
        w = penalty.prox(v, steps)
        return v, w, gradient + curvature @ at + (v - w) / steps

    def slope_along(at: Array, step: Array, length: float) -> float:
        return float(envelope(at + length * step)[2] @ step)

    for _ in range(_MOST_PASSES):
        v, w, slope = envelope(total)
        for _ in range(_MOST_NEWTON_STEPS):
            rounding = 1e-15 * np.linalg.norm(roots * v)
            miss = np.linalg.norm(roots * (start + total - w))
            if np.linalg.norm(slope / roots) <= max(1e-2 * miss, _RHO * rounding):
                break
            hessian = (np.eye(len(v)) - penalty.jacobian(w, v, steps)) / steps[:, None]
            step = -np.linalg.solve(curvature + hessian, slope)
            length = _search(partial(slope_along, total, step), float(slope @ step))
            total = total + length * step
            v, w, slope = envelope(total)
            if length == 0:
                break
        dual = (v - w) / steps
        if np.linalg.norm(roots * (start + total - w)) <= rounding:
            break

    # The prox's value has the exact zeros. What is neither tied nor on a kink is then solved for
    # once more, because the certificate needs its equalities to the last digit.
    total, loose = w - start, net.prox_slopes(v, steps) > 0
    loose[penalty.tied] = False
    if loose.any():
        slope = gradient + curvature @ total + net.l1 * np.sign(w) + net.l2 * w
        block = (curvature + np.diag(net.l2))[np.ix_(loose, loose)]
        total[loose] -= cholesky.solve(cholesky.factor_of(block), slope[loose])
    return total


def _search(slope_at: Callable[[float], float], first: float) -> float:
    """Slopes alone place the minimum along a line, where values would be lost to rounding."""
    if not first < 0:
        return 0.0
    if slope_at(1.0) <= -0.01 * first:
        return 1.0
    return find_root(slope_at, 0, 1, xtol=1e-14, rtol=1e-3)
