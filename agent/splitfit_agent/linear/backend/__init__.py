"""The site's mathematics follows the array API standard, and so runs on NumPy and on torch.

What the standard lacks is in this folder, and only here do the two back ends part ways.
"""

from functools import cache
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Tensor: TypeAlias = Any
"""An array of either back end, on the site's device. An `Array` is always NumPy's."""

quiet = np.errstate(all="ignore")
"""Decorates a computation that may overshoot. Its caller sees the infinities, as under torch."""


def is_numpy(x: Tensor) -> bool:
    return isinstance(x, (np.ndarray, np.generic))


def namespace(x: Tensor) -> Any:
    """The standard's functions for x's back end."""
    # NumPy 2 follows the standard as it is, and its own `clip` is far faster than the wrapper's.
    return np if is_numpy(x) else _torch_namespace()


@cache
def _torch_namespace() -> Any:
    return import_module("array_api_compat.torch")


def to_numpy(x: Tensor) -> NDArray[Any]:
    return np.asarray(x if is_numpy(x) else x.cpu().numpy())


def beside(other: Tensor, values: object) -> Tensor:
    """A copy of `values`, as floats on the device of `other`."""
    xp = namespace(other)
    return xp.asarray(np.array(values, np.float64, order="C"), device=other.device)


def zeros_beside(other: Tensor, *shape: int) -> Tensor:
    return namespace(other).zeros(shape, dtype=other.dtype, device=other.device)


def equal(a: Tensor, b: Tensor) -> bool:
    return np.array_equal(a, b) if is_numpy(a) else bool(a.equal(b))


def contiguous(x: Tensor) -> Tensor:
    return np.ascontiguousarray(x) if is_numpy(x) else x.contiguous()


def bin_totals(bins: Tensor, weights: Tensor, count: int) -> Tensor:
    if is_numpy(bins):
        return np.bincount(bins.clip(0, count - 1), weights, count)
    return weights.new_zeros(count).index_add(0, bins, weights)
