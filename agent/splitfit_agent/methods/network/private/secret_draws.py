"""DP-SGD's batches and noise. Every bit is the system's, so no seed gives them away."""

import math
import os

import numpy as np
import torch
from numpy.typing import NDArray

from splitfit_core.arrays import Array

# In clips. The last bits of a float can tell what it was added to.
_GRID = 2.0**-20


def poisson_sample(rows: int, share: float) -> NDArray[np.intp]:
    """Each row is in it by its own toss, with a chance of at most `share`."""
    return np.flatnonzero(_integers(rows) < math.floor(share * 2**52))


def with_noise(sums: Array, deviation: float) -> Array:
    """An exact sampler would take longer than the training."""
    # The tail of one draw has gaps, which a second fills.
    uniform = torch.from_numpy((_integers(2 * len(sums)) + 0.5) / 2**52)
    noise = torch.special.ndtri(uniform).view(2, -1).sum(0).numpy() * (deviation / math.sqrt(2))
    noisy: Array = np.rint((sums + noise) / _GRID) * _GRID
    return noisy


def _integers(count: int) -> NDArray[np.uint64]:
    """Of 52 bits, so that a float holds each with a half added."""
    return np.frombuffer(os.urandom(8 * count), np.uint64) >> np.uint64(12)
