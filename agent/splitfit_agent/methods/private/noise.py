"""Exact discrete Gaussian noise, on the lattice of a reply's sums."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.methods.private.sampler import discrete_gaussian
from splitfit_core.errors import InputError
from splitfit_core.libraries import is_installed

Integers = NDArray[np.object_]

UNIT = 2**32
"""Steps of the lattice in the longest term that a row can add."""

# A sum of discrete Gaussians is, to a factor within 1e-500 of 1, a continuous one that has been
# rounded at random. These steps of scale pay for the rounding, which keeps the accounting exact.
_SMOOTHING = 16
# For the accountant's root finder, and the floats between it and the scale.
_MARGIN = 1e-6
# OpenDP saturates at 2⁶³, which must be too many deviations away ever to be reached.
_LARGEST_SCALE = 2**63 // 32


def scale_of(steps: float) -> int:
    """The discrete Gaussian that hides as much as a continuous one of that deviation."""
    return math.ceil(steps * (1 + _MARGIN)) + _SMOOTHING


def added(sums: Integers, deviation: float) -> Integers:
    """`sums` count steps of 1/UNIT. `deviation` and the result are in whole units."""
    scale = scale_of(deviation * UNIT)
    if scale > _LARGEST_SCALE:
        raise InputError("the noise would be too large; raise --epsilon, or lower --max-rounds.")
    return in_units(sums + _drawn(len(sums), scale))


def in_units(steps: Integers) -> Integers:
    # Nothing may be rounded until all the noise is in the sum. Floats are quicker to pack.
    return np.array([n / UNIT if abs(n) < 2**53 else Fraction(n, UNIT) for n in steps], object)


def _drawn(count: int, scale: int) -> Integers:
    if not is_installed("opendp"):
        return np.array([discrete_gaussian(scale) for _ in range(count)], object)
    # Only a private job pays for the import.
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")
    integers = domains.vector_domain(domains.atom_domain(T="i64"))
    gaussian = measurements.make_gaussian(integers, metrics.l2_distance(T="f64"), float(scale))
    return np.array(gaussian(np.zeros(count, np.int64)), object)
