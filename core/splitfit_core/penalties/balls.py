from dataclasses import dataclass

import numpy as np

from splitfit_core.arrays import Array
from splitfit_core.calculus.roots import find_root
from splitfit_core.penalties.faces import face_jacobian
from splitfit_core.penalties.simplex import Simplex


@dataclass(frozen=True)
class _Ball:
    radius: float

    def value(self, u: Array) -> float:
        return 0.0


class L1Ball(_Ball):
    """‖u‖₁ ≤ radius"""

    def prox(self, v: Array, steps: Array) -> Array:
        inside = np.abs(v).sum() <= self.radius
        return v if inside else np.sign(v) * Simplex(self.radius).prox(np.abs(v), steps)

    def jacobian(self, u: Array, v: Array, steps: Array) -> Array:
        if np.abs(v).sum() <= self.radius:
            return np.eye(len(u))
        return face_jacobian(np.abs(np.sign(u)), steps, np.sign(u))

    def conjugate(self, q: Array) -> float:
        return self.radius * float(np.abs(q).max())


class L2Ball(_Ball):
    """‖u‖₂ ≤ radius"""

    def prox(self, v: Array, steps: Array) -> Array:
        return v / (1 + steps * self._multiplier(v, steps))

    def jacobian(self, u: Array, v: Array, steps: Array) -> Array:
        if not (multiplier := self._multiplier(v, steps)):
            return np.eye(len(u))
        return face_jacobian(1 / (1 + steps * multiplier), steps, u)

    def conjugate(self, q: Array) -> float:
        return self.radius * float(np.linalg.norm(q))

    def _multiplier(self, v: Array, steps: Array) -> float:
        def room(multiplier: float) -> float:
            return self.radius / float(np.linalg.norm(v / (1 + steps * multiplier))) - 1

        if np.linalg.norm(v) <= self.radius:
            return 0.0
        most = 2 * float(np.linalg.norm(v / steps)) / self.radius
        return find_root(room, 0, most, xtol=1e-17 / steps.max(), rtol=1e-15)
