"""Special functions: torch's for its tensors, and for NumPy's arrays SciPy's if it is installed."""

import math
from typing import Any

import numpy as np

from splitfit_agent.linear.backend import Tensor, is_numpy, namespace, quiet, without_scipy
from splitfit_core.calculus import special as on_numpy
from splitfit_core.libraries import is_installed

# Stirling's series: these times 1/x, 1/x³ and so on. From `_LARGE` on they give it to rounding.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_LARGE = 12


@quiet
def sigmoid(x: Tensor) -> Tensor:
    return 1 / (1 + np.exp(-x)) if is_numpy(x) else x.sigmoid()


def log_sigmoid(x: Tensor) -> Tensor:
    if is_numpy(x):
        return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))
    from torch.nn.functional import logsigmoid

    return logsigmoid(x)


def softmax(x: Tensor) -> Tensor:
    """Of each row."""
    return on_numpy.softmax(x, axis=1) if is_numpy(x) else x.softmax(1)


def log_softmax(x: Tensor) -> Tensor:
    """Of each row."""
    if not is_numpy(x):
        return x.log_softmax(1)
    shifted = x - x.max(1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(1, keepdims=True))


@quiet
def xlogx(x: Tensor) -> Tensor:
    """It is 0 at 0."""
    return x * np.log(x + (x == 0)) if is_numpy(x) else x.xlogy(x)


def log_gamma(x: Tensor) -> Tensor:
    """For x > 0."""
    return _library(x).gammaln(x)


def stirling_error(x: Tensor, derivative: int = 0) -> Tensor:
    """log Γ(x) − ((x − ½)·log x − x + ½·log 2π), or its first or second derivative, for x > 0.

    The libraries have only log Γ and its derivatives, in which this small part is lost.
    """
    xp, small = namespace(x), x < _LARGE
    # Counts take few values, so the climb to where the series holds is made once for each.
    distinct, places = xp.unique_inverse(x[small])
    low = distinct[:, None] + xp.arange(_LARGE, dtype=x.dtype, device=x.device)
    if derivative == 0:
        rungs = (low + 0.5) * xp.log1p(1 / low) - 1
    elif derivative == 1:
        rungs = xp.log1p(1 / low) - (low + 0.5) / (low * (low + 1))
    else:
        rungs = 0.5 / (low * (low + 1)) ** 2
    inverse, total = 1 / xp.where(small, x + _LARGE, x), xp.zeros_like(x)
    square = inverse**2
    for k, coefficient in reversed(list(enumerate(_STIRLING))):
        total = total * square + coefficient * math.perm(2 * k + derivative, derivative)
    total = total * inverse * (-inverse) ** derivative
    total[small] += xp.sum(rungs, axis=1)[places]
    return total


def log_ndtr(x: Tensor) -> Tensor:
    """log Φ"""
    return _library(x).log_ndtr(x)


def ndtri(p: Tensor) -> Tensor:
    """Φ⁻¹, for 0 < p < 1."""
    return on_numpy.ndtri(p) if is_numpy(p) else _library(p).ndtri(p)


def erfcx(x: Tensor) -> Tensor:
    """exp(x²)·erfc(x), for x ≥ 0."""
    return _library(x).erfcx(x)


def betainc(a: float, b: float, x: float) -> float:
    """The distribution function of Beta(a, b)."""
    return float(_for_numpy().betainc(a, b, x))


def _library(x: Tensor) -> Any:
    if is_numpy(x):
        return _for_numpy()
    from torch import special

    return special


def _for_numpy() -> Any:
    if not is_installed("scipy"):
        return without_scipy
    from scipy import special

    return special
