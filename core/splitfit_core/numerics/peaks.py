"""A bound on the largest of the sites' values, from a sum: max pᵢ ≤ (Σ pᵢ⁸)^⅛ ≤ n^⅛ max pᵢ.

Each value is first raised to a power of two. So the sum says no more than how many of the sites
have a value of each order of magnitude, and not which.
"""

import numpy as np
from numpy.typing import ArrayLike

from splitfit_core.arrays import Array
from splitfit_core.job.sums import WIDEST, Field

_POWER = 8
# All that the widest number holds of eighth powers, with room for a fleet's sum.
_LOWEST, _HIGHEST = -36, 25


def field(name: str, *shape: int) -> Field:
    return Field(name, shape, WIDEST, _POWER * _LOWEST)


def term(peaks: ArrayLike) -> Array:
    """What a site adds to the sum. Zero stays zero."""
    fractions, exponents = np.frexp(np.asarray(peaks, np.float64))
    return np.asarray(np.ldexp(np.sign(fractions), _POWER * exponents.clip(_LOWEST, _HIGHEST)))


def bound(total: Array) -> Array:
    return np.asarray(total ** (1 / _POWER))
