"""Solves with principal blocks of one matrix, each of which differs little from the last."""

import numpy as np
from numpy.typing import NDArray

from splitfit_core.arrays import Array
from splitfit_core.numerics import cholesky


class FaceSolver:
    """A Cholesky factor is kept as far as its first entry that has left the face."""

    def __init__(self, matrix: Array, staying: Array) -> None:
        """The larger `staying` is, the less likely an entry is to leave."""
        self._matrix, self._by_staying = matrix, np.argsort(-staying, kind="stable")
        self._order, self._factor = np.zeros(0, np.intp), np.zeros((0, 0))

    def solve(self, face: NDArray[np.bool_], b: Array) -> Array:
        """Zero off the face. Raises LinAlgError unless the block is positive definite."""
        v = np.zeros_like(b)
        if face.any():
            self._factorise(face)
            v[self._order] = cholesky.solve(self._factor, b[self._order])
        return v

    def _factorise(self, face: NDArray[np.bool_]) -> None:
        kept = int(np.argmin(np.append(face[self._order], False)))
        head, rest = self._order[:kept], face.copy()
        rest[head] = False
        tail = self._by_staying[rest[self._by_staying]]
        order, corner = np.append(head, tail), self._factor[:kept, :kept]
        factor = np.zeros((len(order), len(order)), order="F")
        factor[:kept, :kept] = corner
        if len(tail):
            rows = self._matrix[tail].take(order, axis=1)
            side = None
            if kept:
                side = cholesky.forward(corner, rows[:, :kept].T)
                factor[kept:, :kept] = side.T
            factor[kept:, kept:] = cholesky.factor_of(rows[:, kept:].T, less=side)
        self._order, self._factor = order, factor
