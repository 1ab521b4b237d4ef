"""Stand-ins for the functions of scipy.special that a site uses, on the domains that it uses."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from splitfit_core.arrays import Array

# (1 + 2x)·erfcx(x) is nearly constant, and smooth in t = (x − pivot)/(x + pivot), which maps
# x ≥ 0 to [−1, 1). So one polynomial in t of this degree gives it to rounding.
_PIVOT, _DEGREE = 3.75, 24
# From here on erfcx's continued fraction needs few terms, and exp(x²) would lose digits.
_TAIL, _TAIL_TERMS = 2.0, 200
# Beyond this log Γ overflows, which `math` takes for an error.
_LARGEST_GAMMA = 2.5e305
_MOST_BETA_TERMS = 100_000


def erfcx(x: Array) -> Array:
    t = 1 - 2 * _PIVOT / (x + _PIVOT)
    total = np.zeros_like(t)
    for coefficient in _erfcx_coefficients():
        total *= t
        total += coefficient
    return total / 2 / (0.5 + x)


def log_ndtr(x: Array) -> Array:
    with np.errstate(all="ignore"):
        scaled_tail, exponent = erfcx(np.abs(x) / math.sqrt(2)) / 2, -x * x / 2
        below, above = np.log(scaled_tail) + exponent, np.log1p(-scaled_tail * np.exp(exponent))
    return np.where(x < 0, below, above)


def gammaln(x: Array) -> Array:
    return np.where(x > _LARGEST_GAMMA, np.inf, _each(math.lgamma, x.clip(max=_LARGEST_GAMMA)))


def betainc(a: float, b: float, x: float) -> float:
    """By its continued fraction, which converges quickly left of the mean."""
    if not 0 < x < 1:
        return float(np.clip(x, 0, 1))
    if x > (a + 1) / (a + b + 2):
        return 1 - _beta_tail(b, a, 1 - x)
    return _beta_tail(a, b, x)


def _beta_tail(a: float, b: float, x: float) -> float:
    # Lentz's recurrence for 1 + d₁/(1 + d₂/(1 + …)).
    fraction, upper, lower = 1.0, 1.0, math.inf
    for n in range(1, _MOST_BETA_TERMS):
        m = n // 2
        term = x * (-(a + m) * (a + b + m) if n % 2 else m * (b - m)) / ((a + n - 1) * (a + n))
        upper, lower = (1 + term / upper) or 1e-300, (1 + term / lower) or 1e-300
        fraction *= upper / lower
        if abs(upper / lower - 1) < 1e-15:
            break
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return math.exp(a * math.log(x) + b * math.log1p(-x) - log_beta) / (a * fraction)


def _each(function: Callable[[float], float], x: Array) -> Array:
    return np.fromiter(map(function, x.flat), np.float64, x.size).reshape(x.shape)


@cache
def _erfcx_coefficients() -> Array:
    """The highest power's first."""
    from numpy.polynomial import chebyshev

    t = chebyshev.chebpts1(4 * _DEGREE)
    x = _PIVOT * (1 + t) / (1 - t)
    series = chebyshev.chebfit(t, (1 + 2 * x) * _each(_slow_erfcx, x), _DEGREE)
    return np.asarray(chebyshev.cheb2poly(series)[::-1], np.float64)


def _slow_erfcx(x: float) -> float:
    if x < _TAIL:
        return math.exp(x * x) * math.erfc(x)
    fraction = x
    for n in range(_TAIL_TERMS, 0, -1):
        fraction = x + n / 2 / fraction
    return 1 / (math.sqrt(math.pi) * fraction)
