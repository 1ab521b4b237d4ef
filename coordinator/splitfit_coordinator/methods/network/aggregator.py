"""The coordinator's step, where wᵢ is site i's share of all rows, and S the sites that trained:

    d = Σ_S wᵢ(xᵢ − z),    ū ← ū + d,    z ← prox(z + d / Σ_S wᵢ + ū)

An optimiser takes the place of the last step. It is given the pooled gradient that explains d:

    g = −d / (r Σ_S wᵢ) − ρū,    r = how far the sites' steps go along a gradient of length 1

l2 is then a term of g. FedAvg has no ū. The step works in place and in blocks, since z may take
gigabytes.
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

# A step of a reply's numbers, which is 3.5 standard deviations of their rounding.
_REPLY_ROUNDING = 2.0**-36
# What float32 duals lose over a job, of gradients near 1.
_DUAL_ROUNDING = 5e-7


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
    replies: int = 1
    """In a round's sum."""

    @staticmethod
    def of(
        spec: FitSpec, tensors: tuple[TensorSpec, ...], rho: float, sites: int = 1
    ) -> "Aggregator":
        terms, size = spec.training, length(tensors, "parameters")
        assert terms is not None
        optimizer = optimizers.chosen_by(terms, size)
        if terms.fedavg:
            return Aggregator(tensors, spec.l1, spec.l2, terms.reach, None, optimizer, terms.reach)
        # The pull towards z takes a share of each step back.
        reach = (1 - max(1 - terms.learning_rate * rho, 0) ** terms.local_steps) / rho
        dual = np.zeros(size, np.float32)
        parts = tensors, spec.l1, spec.l2, 1 / rho, dual, optimizer, reach or terms.reach
        return Aggregator(*parts, replies=terms.sample or sites)

    def move(self, z: Singles, moves: Blocks, share: float, factor: float = 1.0) -> float:
        """Returns how far z moved. `factor` is the schedule's."""
        self.count += 1
        squares, end = 0.0, 0
        for tensor, run in split(self.tensors, "parameters", z):
            begin, end = end, end + len(run)
            # Biases and the scales of normalisation layers are spared, as an intercept is.
            l1, l2 = (self.l1, self.l2) if len(tensor.shape) > 1 else (0.0, 0.0)
            for block in blocks(begin, end):
                if self.optimizer is None:
                    v = self._averaged(z[block], moves(block), block, share, factor)
                    v = _prox(v, factor * self.step, l1, l2)
                else:
                    g = self._gradient(moves(block), block, share) + l2 * z[block]
                    change, step = self.optimizer.step(g, block, self.count, factor, l1)
                    v = _prox(z[block] + change, step, l1, 0.0)
                squares += float(np.square(v - z[block]).sum())
                z[block] = v
        return math.sqrt(squares)

    def _averaged(self, z: Singles, d: Array, block: slice, share: float, factor: float) -> Array:
        v = z + d / share
        # ρ grows as the sites' rate falls, or ū would push z on when no site can answer it.
        # Duals are stored at the full rate's scale.
        if self.mean_dual is not None:
            self.mean_dual[block] += d / factor
            v += factor * self.mean_dual[block]
        return v

    def _gradient(self, d: Array, block: slice, share: float) -> Array:
        g = d / (-share * self.reach)
        if self.mean_dual is not None:
            g -= self.mean_dual[block] / self.step
            self.mean_dual[block] += d
            # ū keeps every reply's rounding, and the sites' duals do not. Where the gradient has
            # died away, Adam would take what is left for one, and follow it at its full rate.
            of_a_sum = _REPLY_ROUNDING * math.sqrt(self.replies)
            of_g = of_a_sum / (share * self.reach) + of_a_sum * math.sqrt(self.count) / self.step
            g[np.abs(g) < of_g + _DUAL_ROUNDING] = 0
        return g


def _prox(v: Array, step: Array | float, l1: float, l2: float) -> Array:
    if not (l1 or l2):
        return v
    return (v - np.clip(v, -step * l1, step * l1)) / (1 + step * l2)
