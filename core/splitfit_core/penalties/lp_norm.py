from dataclasses import dataclass

import numpy as np

from splitfit_core.arrays import Array
from splitfit_core.calculus.roots import find_root
from splitfit_core.penalties.faces import face_jacobian


@dataclass(frozen=True)
class LpNorm:
    """h(u) = strength · ‖u‖_p, for 1 < p < ∞"""

    strength: float
    p: float

    def value(self, u: Array) -> float:
        return self.strength * _norm(u, self.p)

    def prox(self, v: Array, steps: Array) -> Array:
        u, at = np.zeros_like(v), v != 0
        if self.conjugate(v / steps * (1 - 1e-14)) == 0:
            return u
        sizes, pulls, most = np.abs(v[at]), self.strength * steps[at], _norm(v, self.p)

        def excess(norm: float) -> float:
            return _norm(self._shares(norm, sizes, pulls), self.p) - 1

        least, most = 1e-18 * most, 2 * most
        if excess(least) > 0:
            norm = find_root(excess, least, most, xtol=least, rtol=1e-15)
            u[at] = np.sign(v[at]) * norm * self._shares(norm, sizes, pulls)
        return u

    def jacobian(self, u: Array, v: Array, steps: Array) -> Array:
        norm = _norm(u, self.p)
        if norm == 0:
            return np.zeros((len(u), len(u)))
        shares = np.abs(u).clip(min=1e-100 * norm) / norm
        curvature = self.strength * (self.p - 1) / norm
        slopes = 1 / (1 + steps * curvature * shares ** (self.p - 2))
        return face_jacobian(slopes, steps, np.sign(u) * shares ** (self.p - 1), 1 / curvature)

    def conjugate(self, q: Array) -> float:
        return 0.0 if _norm(q, self.p / (self.p - 1)) <= self.strength else np.inf

    def _shares(self, norm: float, sizes: Array, pulls: Array) -> Array:
        """Solves norm·r + pull·r^(p−1) = size. In log r that is convex, so Newton falls to it."""
        power = self.p - 1
        logs = np.minimum(np.log(sizes / norm), np.log(sizes / pulls) / power)
        for _ in range(50):
            first, second = norm * np.exp(logs), pulls * np.exp(power * logs)
            fall = (first + second - sizes) / (first + power * second)
            logs -= fall
            if fall.max() < 1e-9:
                break
        return np.asarray(np.exp(logs))


def _norm(u: Array, p: float) -> float:
    """Scaled first, so that a large p does not overflow."""
    largest = float(np.abs(u).max())
    return largest and largest * float(np.linalg.norm(u / largest, p))
