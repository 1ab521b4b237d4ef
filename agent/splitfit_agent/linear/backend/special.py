"""Special functions: torch's for its tensors, and for NumPy's arrays SciPy's if it is installed."""

from typing import Any

import numpy as np

from splitfit_agent.linear.backend import Tensor, is_numpy, quiet, without_scipy
from splitfit_core.calculus import special as on_numpy
from splitfit_core.libraries import is_installed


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
