"""A dual point of the partial likelihood, and a bound on its conjugate.

For any distribution π over a term's rows, log Σ a·w·exp(η) ≥ π·η − Σ π log(π / (a·w)). So with a π
for each term, θ = Σ c·π − w·y is a dual point, and against the shares p at any η₀

    f*(θ) ≤ θ·η₀ − f(η₀) + Σ c · KL(π ‖ p).

For a step d in η, take π = p·(1 + u) with u = d − p·d. Then θ is the gradient plus the Hessian
times d. If u ≥ −r for some r ≤ 1, then (1 + u)·log(1 + u) − u ≤ u²·(1 + r)/2, so the last sum is at
most dᵀHd·(1 + r)/2. That is exact to the third order in the step.
"""

import numpy as np

from splitfit_agent.linear.backend import Tensor, beside, to_numpy, zeros_beside
from splitfit_agent.linear.cox.problem import CoxProblem


def certificate(problem: CoxProblem, z: Tensor, step: Tensor | None) -> dict[str, Tensor]:
    """With no step from z, θ is the slopes there.

    A site is `escaping` if the step may halve some row's share of a risk set. If none is, θ proves
    that an unpenalised optimum exists.
    """
    e, y = problem.predictor(z), problem.y
    theta, divergence, values = problem.loss.slope(e, y), 0.0, {}
    if step is not None:
        change = problem.design.times(step)
        reach = _reach(problem, e, change)
        values["escaping"] = beside(y, float(reach > 1 / 2))
        change, reach = change / max(reach, 1.0), min(reach, 1.0)
        bent = problem.bent(e, change)
        theta, divergence = theta + bent, problem.total(bent * change) * (1 + reach) / 2
    least = problem.least_loss
    conjugates, correlations = zeros_beside(y, 2), zeros_beside(y, 2, problem.design.columns)
    correlations[0] = problem.gradient(theta)
    loss = problem.total(problem.loss.value(e, y))
    conjugates[0] = correlations[0] @ z - loss + divergence + least
    return values | {"least_loss": least, "conjugates": conjugates, "correlations": correlations}


def _reach(problem: CoxProblem, e: Tensor, change: Tensor) -> float:
    """An r: the widest range of the change within a stratum, over rows whose shares can move."""
    counted = problem.at(e).expected * to_numpy(problem.weights) > 0
    strata, moves = problem.sets.strata[counted], to_numpy(change)[counted]
    least, most = np.full((2, strata.max(initial=0) + 1), [[np.inf], [-np.inf]])
    np.minimum.at(least, strata, moves)
    np.maximum.at(most, strata, moves)
    return float((most - least).max(initial=0.0))
