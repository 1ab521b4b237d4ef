"""The special functions that a site needs in NumPy.

Where SciPy is installed they are its own, so that a stored model predicts as it always has, to the
last digit. The formulas here are for the small agent, and differ by rounding.
"""

import math
from collections.abc import Callable
from functools import wraps
from statistics import NormalDist
from typing import Any, TypeVar, cast

import numpy as np

from splitfit_core.libraries import is_installed

Function = TypeVar("Function", bound=Callable[..., Any])


def _unless_scipy(formula: Function) -> Function:
    @wraps(formula)
    def function(*arguments: Any, **options: Any) -> Any:
        if is_installed("scipy"):
            from scipy import special

            return getattr(special, formula.__name__)(*arguments, **options)
        with np.errstate(all="ignore"):
            return formula(*arguments, **options)

    return cast(Function, function)


def _each(function: Callable[[float], float], x: Any) -> Any:
    return np.vectorize(function, otypes=[np.float64])(x)[()]


@_unless_scipy
def expit(x: Any) -> Any:
    return 1 / (1 + np.exp(-np.asarray(x)))


@_unless_scipy
def logit(p: Any) -> Any:
    # Near a half, the odds would round away the digits that their logarithm keeps.
    p = np.asarray(p)
    return np.where(abs(p - 0.5) < 0.2, 2 * np.arctanh(2 * p - 1), np.log(p / (1 - p)))[()]


@_unless_scipy
def ndtr(x: Any) -> Any:
    """The standard normal's distribution function."""
    return _each(math.erfc, -np.asarray(x) * math.sqrt(0.5)) / 2


@_unless_scipy
def ndtri(p: Any) -> Any:
    """The inverse of `ndtr`."""
    ends, quantile = {0.0: -math.inf, 1.0: math.inf}, NormalDist().inv_cdf
    return _each(lambda q: quantile(q) if 0 < q < 1 else ends.get(q, math.nan), p)


@_unless_scipy
def softmax(x: Any, axis: int) -> Any:
    powers = np.exp(x - np.max(x, axis, keepdims=True))
    return powers / powers.sum(axis, keepdims=True)
