"""The coordinator's step, where wᵢ is site i's share of all rows, and S the sites that trained:

    d = Σ_S wᵢ(xᵢ − z),    ū ← ū + d,    z ← prox(z + d / Σ_S wᵢ + ū)

An optimiser takes the place of the last step. It is given the pooled gradient that explains d:

    g = −d / (r Σ_S wᵢ) − ρū,    r = how far the sites' steps go along a gradient of length 1

FedAvg has no ū. The step works in place and in blocks, since z may take gigabytes.
"""

import math

import numpy as np
from msgspec import Struct

from splitfit_coordinator.methods.network import optimizers
from splitfit_coordinator.methods.network.optimizers import Adam, Momentum, Singles
from splitfit_coordinator.methods.network.replies import Blocks
from splitfit_core.arrays import Array
from splitfit_core.columns.tensors import TensorSpec, length, split
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import blocks


class Aggregator(Struct):
    tensors: tuple[TensorSpec, ...]
    l1: float
    l2: float
    step: float
    """Of the plain step's prox: 1/ρ under ADMM."""
    mean_dual: Singles | None
    """ū"""
    optimizer: Momentum | Adam | None = None
    reach: float = 1.0
    """r"""
    count: int = 0

    @staticmethod
    def of(spec: FitSpec, tensors: tuple[TensorSpec, ...], rho: float) -> "Aggregator":
        terms, size = spec.training, length(tensors, "parameters")
        assert terms is not None
        optimizer = optimizers.chosen_by(terms, size)
        if terms.fedavg:
            return Aggregator(tensors, spec.l1, spec.l2, terms.reach, None, optimizer, terms.reach)
        # The pull towards z takes a share of each step back.
        reach = (1 - max(1 - terms.learning_rate * rho, 0) ** terms.local_steps) / rho
        dual = np.zeros(size, np.float32)
        return Aggregator(tensors, spec.l1, spec.l2, 1 / rho, dual, optimizer, reach or terms.reach)

    def move(self, z: Singles, moves: Blocks, share: float, factor: float = 1.0) -> float:
        """Returns how far z moved. `factor` is the schedule's."""
        self.count += 1
        squares, end = 0.0, 0
        for tensor, run in split(self.tensors, "parameters", z):
            begin, end = end, end + len(run)
            for block in blocks(begin, end):
                v, step = self._stepped(z[block], moves(block), block, share, factor)
                # Biases and the scales of normalisation layers are spared, as an intercept is.
                if len(tensor.shape) > 1 and (self.l1 or self.l2):
                    v = self._prox(v, step)
                squares += float(np.square(v - z[block]).sum())
                z[block] = v
        return math.sqrt(squares)

    def _stepped(
        self, z: Singles, d: Array, block: slice, share: float, factor: float
    ) -> tuple[Array, Array | float]:
        """The point for the prox, and its step."""
        if self.optimizer is not None:
            g = d / (-share * self.reach)
            if self.mean_dual is not None:
                g -= self.mean_dual[block] / self.step
                self.mean_dual[block] += d
            change, step = self.optimizer.step(g, block, self.count, factor)
            return z + change, step
        v = z + d / share
        # ρ grows as the sites' rate falls, or ū would push z on when no site can answer it.
        # Duals are stored at the full rate's scale.
        if self.mean_dual is not None:
            self.mean_dual[block] += d / factor
            v += factor * self.mean_dual[block]
        return v, factor * self.step

    def _prox(self, v: Array, step: Array | float) -> Array:
        threshold = step * self.l1
        return (v - np.clip(v, -threshold, threshold)) / (1 + step * self.l2)
