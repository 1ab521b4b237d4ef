"""The coordinator's step, where wᵢ is site i's share of all rows, and S the sites that trained:

    d = Σ_S wᵢ(xᵢ − z),    ū ← ū + d,    z ← prox(z + d / Σ_S wᵢ + ū)

FedAvg has no ū. The step works in place and in blocks, since z may take gigabytes.
"""

import math

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from splitfit_coordinator.methods.network.replies import Blocks
from splitfit_core.columns.tensors import TensorSpec, split
from splitfit_core.job.sums import blocks

Singles = NDArray[np.float32]


class Aggregator(Struct):
    tensors: tuple[TensorSpec, ...]
    l1: float
    l2: float
    step: float
    """Of the prox."""
    mean_dual: Singles | None
    """ū"""

    def move(self, z: Singles, moves: Blocks, share: float) -> float:
        """Returns how far z moved."""
        squares, end = 0.0, 0
        for tensor, run in split(self.tensors, "parameters", z):
            begin, end = end, end + len(run)
            for block in blocks(begin, end):
                d = moves(block)
                v = z[block] + d / share
                if self.mean_dual is not None:
                    self.mean_dual[block] += d
                    v += self.mean_dual[block]
                # Biases and the scales of normalisation layers are spared, as an intercept is.
                if len(tensor.shape) > 1:
                    v = self._prox(v)
                squares += float(np.square(v - z[block]).sum())
                z[block] = v
        return math.sqrt(squares)

    def _prox(self, v: NDArray[np.float64]) -> NDArray[np.float64]:
        threshold = self.step * self.l1
        return (v - np.clip(v, -threshold, threshold)) / (1 + self.step * self.l2)
