"""Safeguarded Newton steps on coefficients, in which the value is convex, and on one SD.

The SD is searched as τ = asinh(SD/scale), where `scale` is the error of a typical group's own
intercept. A large SD's τ is its logarithm, in which the value is nearly convex. Near 0 the value is
even in τ, and steps are taken in τ², so that a variance of 0 is reached and not just approached.
"""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_core.arrays import Array

_LONG_IN_TAU, _LONGEST_IN_TAU = 0.5, 1.5
# After a step has been cut back, the next ones grow only so fast.
_REGROWTH = 1.5
# The root mean square change in the predictor that a step may always make.
_LONGEST_IN_PREDICTOR = 2.0
# Curvatures under this share of the largest are rounding.
_FLATTEST = 1e-15


class Point(Struct, frozen=True):
    """Minus the log-likelihood at `at`, whose last entry is τ."""

    at: Array
    value: float
    gradient: Array
    hessian: Array


class Step(Struct, frozen=True):
    base: Point
    change: Array
    decrement: float
    """About twice what the value may yet fall: the step's squared length in standard errors."""
    reach: float
    """How far τ was allowed to move."""
    length: float = 1.0

    @property
    def trial(self) -> Array:
        return self.base.at + self.length * self.change

    def shortened(self, value: float) -> "Step":
        """To the least point of a parabola, given the value that the trial had."""
        fall = -self.length * float(self.base.gradient @ self.change)
        share = fall / (2 * (value - self.base.value + fall))
        share = min(max(share, 0.2), 0.5)
        return replace(self, reach=self.reach * share, length=self.length * share)


def newton(point: Point, groups: int, last: Step | None) -> Step:
    reach = min(_REGROWTH * last.reach, _LONGEST_IN_TAU) if last else _LONGEST_IN_TAU
    gradient, hessian, tau = point.gradient, point.hessian, float(point.at[-1])
    inverse = positive_inverse(hessian[:-1, :-1])
    toward, follow = -inverse @ gradient[:-1], -inverse @ hessian[:-1, -1]
    # Along the path on which the coefficients follow τ.
    slope = float(gradient[-1] + follow @ gradient[:-1])
    curvature = float(hessian[-1, -1] + follow @ hessian[:-1, -1])
    wanted = _next_tau(tau, slope, curvature, groups) - tau
    move = min(max(wanted, -reach), reach)
    unsettled = float(-toward @ gradient[:-1])
    decrement = unsettled + max(abs(slope * wanted), abs(curvature) * wanted**2)
    if abs(move) > _LONG_IN_TAU and unsettled > 0:
        # Part of `follow` only corrects `toward` for the change in curvature, to first order. Over
        # a long move it would multiply the coefficients' error, where `toward` alone removes it.
        follow += toward * (follow @ gradient[:-1]) / unsettled
        if move * gradient[-1] > unsettled / 2:
            move = 0.0
    change = np.append(toward + move * follow, move)
    longest = max(_LONGEST_IN_PREDICTOR, float(np.linalg.norm(point.at[:-1])))
    return Step(
        point, change, decrement, reach, longest / max(longest, np.linalg.norm(change[:-1]).item())
    )


def positive_inverse(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    least = max(_FLATTEST * np.abs(values).max(initial=0), 1e-100)
    return np.asarray(vectors / np.abs(values).clip(min=least) @ vectors.T)


def _next_tau(tau: float, slope: float, curvature: float, groups: int) -> float:
    if tau == 0:
        # The slope in τ² is half the curvature. Equal groups give τ² a curvature of groups/2.
        wanted = math.sqrt(max(-curvature, 0.0) / groups)
    elif tau < 1 and curvature > slope / tau:
        wanted = math.sqrt(max(tau**2 - 2 * tau * slope / (curvature - slope / tau), 0.0))
    elif tau >= 1 and curvature > 0:
        wanted = tau - slope / curvature
    else:
        wanted = -math.copysign(math.inf, slope)
    return min(max(wanted, tau - _LONGEST_IN_TAU, 0.0), tau + _LONGEST_IN_TAU)
