"""The exact ε, δ and σ of one Gaussian mechanism of sensitivity 1 (Balle and Wang 2018).

It needs only the standard library, so small and full agents keep the same accounts.
"""

import math
from collections.abc import Callable
from functools import lru_cache

from splitfit_core.calculus.roots import bisect

# erfc keeps its precision this far out, and underflows soon after.
_FAR_TAIL = 30.0
# Over a shorter step than this, Simpson's rule is more exact than a difference.
_SHORT_STEP = 1e-2


@lru_cache(256)
def sigma_for(epsilon: float, delta: float) -> float:
    return _where_it_falls_to(delta, lambda sigma: delta_at(epsilon, sigma))


@lru_cache(256)
def epsilon_for(sigma: float, delta: float) -> float:
    if delta_at(0.0, sigma) <= delta:
        return 0.0
    return _where_it_falls_to(delta, lambda epsilon: delta_at(epsilon, sigma))


def delta_at(epsilon: float, sigma: float) -> float:
    """δ = Φ(−a) − e^ε·Φ(−b), where a and b are εσ ∓ 1/(2σ).

    As e^ε·φ(b) = φ(a), that is φ(a)·(R(a) − R(b)) for Mills' ratio R, which cannot overflow.
    """
    middle, step = epsilon * sigma, 1 / sigma
    a, b = middle - step / 2, middle + step / 2
    if step > _SHORT_STEP:
        return _tail(a) - _density(a) * _mills(b)
    # The two terms would cancel, so integrate −R′(t) = 1 − t·R(t).
    first, second, third = (1 - t * _mills(t) for t in (a, middle, b))
    return _density(a) * step * (first + 4 * second + third) / 6


def _where_it_falls_to(delta: float, falling: Callable[[float], float]) -> float:
    """Rounded up, which is the safe side for both σ and ε."""
    low = high = 1.0
    while falling(low) <= delta:
        low /= 2
    while falling(high) > delta:
        high *= 2
    return bisect(lambda x: falling(x) - delta, low, high)


def _tail(t: float) -> float:
    return math.erfc(t / math.sqrt(2)) / 2


def _density(t: float) -> float:
    return math.exp(-t * t / 2) / math.sqrt(2 * math.pi)


def _mills(t: float) -> float:
    if t < _FAR_TAIL:
        return _tail(t) / _density(t)
    fraction = t  # Laplace's continued fraction.
    for depth in range(12, 0, -1):
        fraction = t + depth / fraction
    return 1 / fraction
