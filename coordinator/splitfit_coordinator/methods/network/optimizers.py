"""Momentum and Adam on the pooled gradient g, a block at a time.

Each gives the move of z, and the step h of the prox of l1 that follows. Under a steady gradient the
move is −h·g, so z rests where g balances the penalty, as it does under proximal gradient descent.
"""

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from splitfit_core.arrays import Array
from splitfit_core.job.training import Training

Singles = NDArray[np.float32]

_MOMENTUM_RATE, _MOMENTUM = 1.0, 0.9
_ADAM_RATE = 0.01
# A job has hundreds of steps, each from many batches, so Adam's memory is shorter than usual.
_BETA_1, _BETA_2, _EPSILON = 0.8, 0.9, 1e-8


class Momentum(Struct, tag=True):
    """m ← βm + g,    z ← z − rate·m"""

    rate: float
    velocity: Singles

    def step(
        self, g: Array, block: slice, count: int, factor: float, l1: float
    ) -> tuple[Array, float]:
        self.velocity[block] = m = _MOMENTUM * self.velocity[block] + g
        rate = factor * self.rate
        return -rate * m, rate * (1 - _MOMENTUM**count) / (1 - _MOMENTUM)


class Adam(Struct, tag=True):
    """m ← β₁m + (1 − β₁)g,    v ← β₂v + (1 − β₂)g²,    z ← z − rate·m̂ / (√v̂ + ε)"""

    rate: float
    mean: Singles
    square: Singles

    def step(
        self, g: Array, block: slice, count: int, factor: float, l1: float
    ) -> tuple[Array, Array]:
        self.mean[block] = m = _BETA_1 * self.mean[block] + (1 - _BETA_1) * g
        self.square[block] = v = _BETA_2 * self.square[block] + (1 - _BETA_2) * g * g
        # Without l1 here, the prox would wipe out at once any weight that has no gradient yet.
        h = factor * self.rate / (np.sqrt(v / (1 - _BETA_2**count)) + _EPSILON + l1)
        return -h * m / (1 - _BETA_1**count), h


def chosen_by(terms: Training, size: int) -> Momentum | Adam | None:
    rate = terms.coordinator_rate
    if terms.coordinator_optimizer == "momentum":
        # Its rate multiplies the sites' mean move, as FedAvgM's does.
        return Momentum((rate or _MOMENTUM_RATE) * terms.reach, np.zeros(size, np.float32))
    if terms.coordinator_optimizer == "adam":
        return Adam(rate or _ADAM_RATE, np.zeros(size, np.float32), np.zeros(size, np.float32))
    return None
