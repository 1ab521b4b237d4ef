"""Minus the log-likelihood of groups with an intercept σu each, by adaptive Gauss–Hermite rules.

A group's is −log ∫ exp(−h(u)) du/√2π, where h(u) = u²/2 + Σ_rows loss(xβ + offset + σu). The nodes
are û + s·t, for û the least point of h and s = h″(û)^−½. The derivatives in (β, σ) follow the
nodes as they move. So they are those of the value as it is computed, even where a large σ makes
the rule inexact, and Newton's method ends where lme4's search does.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from splitfit_agent.methods.mixed.families import Family
from splitfit_agent.methods.mixed.groups import Groups
from splitfit_core.arrays import Array, Arrays

_NODES, _WEIGHTS = hermegauss(25)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
# From far above its mode, a Poisson group's predictor falls by log 2 a step.
_MOST_STEPS = 300
# Newton's error after a step this short, in the predictor, is below rounding.
_LAST_STEP = 1e-9


@dataclass(frozen=True)
class _Mode:
    """Where each group's nodes are. A gradient has a row for each of β, and a last for σ."""

    u: Array
    scale: Array
    e: Array
    """Each row's predictor there."""
    u_gradient: Array
    e_gradient: Array
    log_scale_gradient: Array
    losses: tuple[Array, Array, Array]
    """The second to fourth derivatives of each row's loss."""


def sums(groups: Groups, family: Family, coefficients: Array, sd: float) -> Arrays:
    mode = _mode(groups, family, coefficients @ groups.x + groups.offset, sd)
    value, shares = _integrate(groups, family, mode, sd)
    gradient, hessian = _derivatives(groups, family, mode, sd, shares)
    return {"loss": value, "gradient": gradient, "hessian": hessian}


def _least_point(groups: Groups, family: Family, fixed: Array, sd: float) -> Array:
    """NaN if it is out of reach."""
    u = np.zeros(len(groups.sizes))
    if sd == 0:
        return u
    for _ in range(_MOST_STEPS):
        first, second = family.first_and_second(fixed + groups.to_rows(sd * u))
        step = -sd * (sd * groups.sums(first) + u) / (1 + sd**2 * groups.sums(second))
        # h″ grows by at most exp(d) over a distance d, so this much of a step never overshoots.
        u += np.sign(step) * np.log1p(np.abs(step)) / sd
        if not np.abs(step).max() > _LAST_STEP:
            return u
    return u * np.nan


def _mode(groups: Groups, family: Family, fixed: Array, sd: float) -> _Mode:
    u = _least_point(groups, family, fixed, sd)
    e = fixed + groups.to_rows(sd * u)
    (first, second), (third, fourth) = family.first_and_second(e), family.third_and_fourth(e)
    information = groups.sums(second)
    curvature = 1 + sd**2 * information

    # From h′(û) = 0, at first with û held still.
    e_gradient = np.vstack([groups.x, groups.to_rows(u)])
    u_gradient = -sd * groups.sums(second * e_gradient)
    u_gradient[-1] -= groups.sums(first)
    u_gradient /= curvature
    e_gradient += groups.to_rows(sd * u_gradient)

    curvature_gradient = sd**2 * groups.sums(third * e_gradient)
    curvature_gradient[-1] += 2 * sd * information
    log_scale_gradient = -curvature_gradient / (2 * curvature)
    losses = second, third, fourth
    return _Mode(u, curvature**-0.5, e, u_gradient, e_gradient, log_scale_gradient, losses)


def _integrate(groups: Groups, family: Family, mode: _Mode, sd: float) -> tuple[Array, Array]:
    """The value, and each node's share of each group's integral."""
    reach = groups.to_rows(sd * mode.scale)
    logs = np.array([-groups.sums(family.loss(mode.e + t * reach)) for t in _NODES])
    logs += _LOG_WEIGHTS[:, None] - (mode.u + np.outer(_NODES, mode.scale)) ** 2 / 2
    highest = logs.max(axis=0)
    terms = np.exp(logs - highest)
    total = terms.sum(axis=0)
    return -np.sum(highest + np.log(total * mode.scale)), terms / total


def _derivatives(
    groups: Groups, family: Family, mode: _Mode, sd: float, shares: Array
) -> tuple[Array, Array]:
    """E∇h − ∇log s, and E∇²h − Var ∇h − ∇²log s, by the nodes' shares."""
    z, reach = mode.e_gradient, groups.to_rows(sd * mode.scale)
    scale_gradient = mode.scale * mode.log_scale_gradient
    reach_gradient = sd * scale_gradient
    reach_gradient[-1] += mode.scale

    mean, hessian = np.zeros_like(scale_gradient), np.zeros((len(z), len(z)))
    # Means over the nodes, times powers of t: of each row's loss″, and of h′ and Σ loss′.
    seconds = np.zeros((3, len(reach)))
    slopes, pulls = np.zeros((2, 2, len(mode.u)))
    for t, share in zip(_NODES, shares, strict=True):
        first, second = family.first_and_second(mode.e + t * reach)
        u, pull = mode.u + t * mode.scale, groups.sums(first)
        u_gradient = mode.u_gradient + t * scale_gradient
        h_gradient = groups.sums(first * z) + t * pull * reach_gradient + u * u_gradient
        weighted = share * h_gradient
        mean += weighted
        hessian -= weighted @ h_gradient.T
        seconds += np.outer([1, t, t * t], groups.to_rows(share) * second)
        slopes += np.outer([1, t], share * (sd * pull + u))
        pulls += np.outer([1, t], share * pull)
    hessian += mean @ mean.T

    # A row's predictor at a node has the gradient z + t·∇(σs), and u has ∇û + t·∇s.
    of_rows, of_sd, of_scale = _bending(groups, mode, sd, slopes)
    mean_t, mean_square = _NODES @ shares, _NODES**2 @ shares
    hessian += (z * (seconds[0] + of_rows)) @ z.T + mode.u_gradient @ mode.u_gradient.T
    hessian += (reach_gradient * groups.sums(seconds[2])) @ reach_gradient.T
    hessian += (scale_gradient * (mean_square + of_scale)) @ scale_gradient.T
    cross = groups.sums(seconds[1] * z) @ reach_gradient.T
    cross += (mode.u_gradient * mean_t) @ scale_gradient.T
    cross[-1] += of_sd + mode.u_gradient @ pulls[0] + scale_gradient @ pulls[1]
    return np.sum(mean - mode.log_scale_gradient, axis=1), hessian + cross + cross.T


def _bending(groups: Groups, mode: _Mode, sd: float, slopes: Array) -> tuple[Array, Array, Array]:
    """E[h′]·∇²û + E[t·h′]·∇²s − ∇²log s, from differentiating h′(û) = 0 and h″(û) twice.

    It is given in three parts: a weight for each row's zzᵀ, a vector to add to σ's row and column,
    and a weight for each group's ∇s∇sᵀ.
    """
    second, third, fourth = mode.losses
    information, skew, variance = groups.sums(second), groups.sums(third), mode.scale**2
    # An exact rule would make this 0, as it would E[h′].
    error = mode.scale * slopes[1] - 1
    by_curvature = -error * variance / 2
    by_slope = -(slopes[0] + by_curvature * sd**3 * skew) * variance
    by_slopes, by_curvatures = groups.to_rows(by_slope), groups.to_rows(by_curvature)
    of_sd = mode.e_gradient @ (by_slopes * second + 2 * sd * by_curvatures * third)
    of_sd += mode.u_gradient @ (sd * by_slope * information + sd**2 * by_curvature * skew)
    of_sd[-1] += by_curvature @ information
    of_rows = sd * by_slopes * third + sd**2 * by_curvatures * fourth
    return of_rows, of_sd, (3 * error + 1) / variance
