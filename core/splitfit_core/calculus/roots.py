"""Where a function of one number changes sign."""

from collections.abc import Callable

from splitfit_core.libraries import is_installed


def find_root(
    function: Callable[[float], float], low: float, high: float, *, xtol: float, rtol: float
) -> float:
    """By Brent's method where SciPy is installed. Bisection takes more steps to the same place."""
    if not is_installed("scipy"):
        return bisect(function, low, high, xtol=xtol, rtol=rtol)
    from scipy.optimize import brentq

    return brentq(function, low, high, xtol=xtol, rtol=rtol, maxiter=500, disp=False)


def bisect(
    function: Callable[[float], float], low: float, high: float, xtol: float = 0, rtol: float = 0
) -> float:
    """The root's neighbour on the side of `high`. With no tolerance, it is the very next float."""
    positive = function(low) > 0
    while high - low > xtol + rtol * abs(high) and low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if (function(middle) > 0) == positive else (low, middle)
    return high
