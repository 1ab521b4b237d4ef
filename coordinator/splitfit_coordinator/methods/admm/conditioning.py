"""Better coordinates, for when the set-up's leave the Hessian singular to rounding.

Two things do that. Columns may be nearly collinear, as a year is with its square and cube. Or one
far value may have set a column's scale, in a row that the loss then gives no weight. Either way
the column is replaced by what earlier ones leave of it, at a scale of its own, and sites form it
from their rows with all its digits.
"""

import math

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from scipy import linalg

from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.admm.evaluation import Point
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import quoted
from splitfit_core.columns.parameters import COEFFICIENTS, INTERCEPT

Mask = NDArray[np.bool_]

# Shares of a column's sum of squares that earlier columns leave unexplained: one that costs
# standard errors their eighth digit, one that a Hessian cannot tell from none, and its own noise.
_WEAK, _ALIASED, _NOISE = 1e-8, 1e-12, 1e-14
# A separated row moves by about 1 in each step. A longer step is the other rows' doing.
_LONG_STEP = 30
# A gradient must be this many times the rounding of its column's values to mean anything.
_ABOVE_ROUNDOFF = 500
# Columns are taken this many at a time, so that most of the work is products of matrices.
_PANEL = 128


def aliased_columns(problem: Problem, z: Array, hessian: Array) -> tuple[int, ...]:
    """As R does: going from left to right, a column that those before it already span."""
    layout, size = problem.layout, problem.layout.equation_size
    gram = layout.blocks(hessian)[0, :, 0]
    unit = gram[INTERCEPT, INTERCEPT] or problem.curvature_scale
    is_mixed = np.isin(np.arange(layout.columns), problem.mixed)
    noise = unit * np.append(0.0, _ABOVE_ROUNDOFF * problem.roundoff * is_mixed) ** 2
    if problem.events:
        # Of a column that is constant within every risk set, the diagonal itself is only rounding.
        noise = noise.clip(min=_ALIASED * problem.target_mean)
    weak, _, _ = _regress(gram, np.maximum(_ALIASED * np.diag(gram), noise), np.ones(size, bool))
    # One that has moved already cannot be held at 0.
    weak &= ~layout.equations(z).any(0)
    found = np.flatnonzero(weak[COEFFICIENTS] & (problem.factors > 0)).tolist()
    return tuple(sorted({*problem.aliased, *found}))


def warnings(problem: Problem) -> tuple[str, ...]:
    mixed = set(problem.mixed.tolist()) - set(problem.aliased)
    if not mixed:
        return ()
    names = quoted(problem.coding.columns[column] for column in sorted(mixed))
    return (f"Nearly collinear with earlier columns, so the data barely fix them: {names}.",)


def improve(problem: Problem, point: Point) -> tuple[Problem, Array] | None:
    """The problem and the point in better coordinates, if the Newton step there needs them."""
    assert point.curvature is not None
    layout, size = problem.layout, problem.layout.equation_size
    gram = np.einsum("kikj->ij", layout.blocks(point.curvature))
    unit = gram[INTERCEPT, INTERCEPT] or problem.curvature_scale
    # Mixing columns would change a penalty or a limit on either. Released agents cannot mix.
    mixes = np.array(layout.equations(problem.free).all(0) & (problem.revision >= 1))
    mixes[INTERCEPT] = True
    weak, pivots, fits = _regress(gram, _WEAK * np.diag(gram).clip(min=unit), mixes)
    weak[INTERCEPT] = False
    weak[COEFFICIENTS] &= problem.factors > 0

    gradients = layout.equations(point.gradient)
    slopes = np.abs(gradients - gradients @ fits).max(0)
    roundoff = np.append(0.0, problem.roundoff)
    roundoff += roundoff @ np.abs(fits)
    curvatures = pivots + layout.equations(problem.net.l2)[0]
    weak &= slopes > _LONG_STEP * problem.predictor_scale * curvatures
    weak &= slopes > _ABOVE_ROUNDOFF * problem.slope_scale * roundoff
    if not weak.any():
        return None

    pivots = np.maximum(pivots, _NOISE * np.diag(gram).clip(min=_NOISE**0.5 * unit))
    gains = np.where(weak, np.sqrt(unit / pivots), 1.0)
    fits = fits * weak
    z = linalg.solve_triangular(np.eye(size) - fits, layout.equations(point.z).T).T / gains
    aliased = tuple(column for column in problem.aliased if not weak[COEFFICIENTS][column])
    z = np.append(z, layout.extras_of(point.z))
    return _replaced(replace(problem, aliased=aliased), fits, gains, roundoff), z


def _replaced(problem: Problem, fits: Array, gains: Array, roundoff: Array) -> Problem:
    """Each scaled column becomes itself less its fit, times its gain."""
    gains, roundoff = gains[COEFFICIENTS], roundoff[COEFFICIENTS]
    spreads = np.divide(1, problem.factors, out=np.zeros_like(gains), where=problem.factors > 0)
    shares = problem.factors[:, None] * fits[COEFFICIENTS, COEFFICIENTS] * spreads
    centres = problem.centres + fits[INTERCEPT, COEFFICIENTS] * spreads - problem.centres @ shares
    mixing, mixed = problem.mixing, shares.any(0)
    if mixed.any():
        mixing = np.eye(len(gains)) if mixing is None else mixing
        mixing = mixing - mixing @ shares
    inherited = np.zeros_like(gains) if problem.mixed_roundoff is None else problem.mixed_roundoff
    return replace(
        problem,
        centres=centres,
        factors=problem.factors * gains,
        penalty_weights=problem.penalty_weights * gains,
        mixing=mixing,
        mixed_roundoff=np.where(mixed, roundoff, inherited) * gains,
    )


def _regress(gram: Array, least: Array, mixes: Mask) -> tuple[Mask, Array, Array]:
    """Fits each column on the earlier ones that are not weak, by a Cholesky factorisation.

    Gives the weak columns, whose residual sum of squares is under `least`; those sums; and in each
    weak one's column its coefficients. A column that may not mix is fitted on the first alone.
    """
    size = len(gram)
    factor, pivots = np.zeros_like(gram), np.diag(gram).copy()
    for start in np.unique(np.flatnonzero(mixes) // _PANEL) * _PANEL:
        end = min(start + _PANEL, size)
        panel = gram[start:, start:end] - factor[start:, :start] @ factor[start:end, :start].T
        for j in start + np.flatnonzero(mixes[start:end]):
            rest = panel[j - start :, j - start] - factor[j:, start:j] @ factor[j, start:j]
            pivots[j] = rest[0]
            if rest[0] > least[j]:
                factor[j:, j] = rest / math.sqrt(rest[0])
    factor[~mixes, 1:] = 0.0
    pivots[~mixes] -= factor[~mixes, 0] ** 2
    weak, kept, fits = pivots <= least, np.diag(factor) > 0, np.zeros_like(gram)
    if weak.any() and kept.any():
        fits[np.ix_(kept, weak)] = linalg.solve_triangular(
            factor[np.ix_(kept, kept)], factor[np.ix_(weak, kept)].T, lower=True, trans="T"
        )
    return weak, pivots, fits
