"""A lower bound on the pooled optimum, from the sums of any dual point θ.

Weak duality gives  optimum ≥ −Σ loss*(θ)/N − penalty*(−Aᵀθ/N)  wherever both terms are finite.
Sites keep θ in the first's domain. For the second, θ is shrunk here, its positive and negative
parts each by its own t ≤ 1. That needs no further round, because convexity gives
loss*(tθ) ≤ loss*(0) + t·(loss*(θ) − loss*(0)).
"""

import numpy as np
from scipy import optimize

from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.parameters import INTERCEPT
from splitfit_core.job.sums import Field, fixed128, fixed512

_ROUNDING = 1e-13
"""By this much, relative to the slopes' scale, a dual constraint may fail and still count."""


def fields(problem: Problem) -> list[Field]:
    correlations = fixed128("correlations", 2, problem.size, scale=problem.slope_scale)
    return [fixed512("least_loss"), fixed512("conjugates", 2), correlations]


def lower_bound(problem: Problem, sums: Arrays, z: Array) -> float | None:
    """None if only θ = 0 is feasible. `z` is the best point known, and prices the rounding."""
    penalty = problem.penalty
    # The entries of a row of several classes can only be shrunk together.
    weights = np.ones(2) if problem.coding.classes else _balance(sums["correlations"][:, INTERCEPT])
    q = -weights @ sums["correlations"]
    allowance = problem.slope_scale * _allowances(problem)
    rounding = np.clip(q, -allowance, allowance)
    q -= rounding
    gain = -float(weights @ sums["conjugates"] + rounding @ z)
    most = penalty.feasible_scale(q)
    if most == 0 or not weights.any():
        return None

    def shortfall(t: float) -> float:
        return penalty.conjugate(t * q) - t * gain

    least = shortfall(most)
    if shortfall(most * (1 - 1e-6)) < least:
        found = optimize.minimize_scalar(shortfall, bounds=(0, most), options={"xatol": 1e-10})
        least = min(least, float(found.fun))
    return float(sums["least_loss"]) - least if least < 0 else None


def blur(problem: Problem, z: Array) -> float:
    """How far below the optimum the allowance for rounding may leave a bound."""
    return 2 * _ROUNDING * problem.slope_scale * float(np.abs(z).sum())


def _allowances(problem: Problem) -> Array:
    """An aliased column differs from the sum of the others by the rounding of its values."""
    aliased, allowances = list(problem.aliased), np.full(problem.layout.columns, _ROUNDING)
    allowances[aliased] *= problem.roundoff[aliased] / np.finfo(float).eps
    return problem.layout.spread(_ROUNDING, allowances)


def _balance(totals: Array) -> Array:
    """An intercept demands Σθ = 0, so the heavier sign is shrunk to match the lighter."""
    sizes = np.abs(totals)
    return np.array([sizes.min() / size if size else 1.0 for size in sizes])
