"""A site's standardised design matrix A. Its first column, the intercept's, is not stored."""

import math
from collections.abc import Iterator
from itertools import pairwise

from splitfit_agent.linear.backend import Tensor, namespace, zeros_beside
from splitfit_agent.linear.backend.matrices import add_product, take_rows

# Temporaries are made a block of rows at a time, so they stay small and in cache.
_BLOCK_NUMBERS = 2**17
_FEWEST_BLOCK_ROWS = 256
# The standard has no symmetric product, so panels of at least this width cover one triangle.
_PANEL_WIDTH, _MOST_PANELS = 32, 8
# Gathering a column costs several times as much as reading it in place.
_FEW_COLUMNS = 1 / 8


class Design:
    def __init__(self, features: Tensor, intercept: bool) -> None:
        """It is fastest if `features` is column-major."""
        self._features, self._xp = features, namespace(features)
        self.intercept, self._constant = intercept, float(intercept)
        self.rows, self.columns = features.shape[0], features.shape[1] + 1

    def times(self, v: Tensor) -> Tensor:
        """Av"""
        w = v[1:]
        if int(self._xp.count_nonzero(w)) < _FEW_COLUMNS * len(w):
            used = self._xp.nonzero(w)[0]
            return w[used] @ take_rows(self._features.T, used) + self._constant * v[0]
        return self._features @ w + self._constant * v[0]

    def transposed_times(self, u: Tensor) -> Tensor:
        """Aᵀu"""
        total = self._xp.sum(u, axis=0, keepdims=True)
        return self._xp.concat([self._constant * total, u @ self._features])

    def gram(self, weights: Tensor) -> Tensor:
        """AᵀWA"""
        gram = zeros_beside(weights, self.columns, self.columns)
        _add_gram(gram[1:, 1:], self._features, weights)
        if self._constant:
            gram[0] = gram[:, 0] = self.transposed_times(weights)
        return gram

    def gram_rows(self, weights: Tensor, columns: Tensor, first: int) -> Tensor:
        """From row `first` on, the AᵀWA of those columns. They begin with 0, the intercept's."""
        rows = zeros_beside(weights, len(columns) - first, len(columns))
        for block, block_weights in _blocks(self._features, weights, len(columns)):
            chosen = zeros_beside(block, len(columns), len(block))
            chosen[0] = self._constant
            take_rows(block.T, columns[1:] - 1, out=chosen[1:])
            if first:
                add_product(rows, chosen[first:] * block_weights, chosen.T)
            else:
                _add_gram(rows, chosen.T, block_weights)
        return rows

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        """diag(AᵀWA)"""
        diagonal = zeros_beside(weights, self.columns)
        diagonal[0] = self._constant * self._xp.sum(weights)
        for block, block_weights in _blocks(self._features, weights, self.columns):
            diagonal[1:] += block_weights @ self._xp.square(block)
        return diagonal

    def row_squares(self) -> Tensor:
        """diag(AAᵀ)"""
        return self._xp.vecdot(self._features, self._features) + self._constant

    def kernel(self, weights: Tensor) -> Tensor:
        """AWAᵀ, for a weight on each column."""
        kernel = zeros_beside(weights, self.rows, self.rows)
        kernel += self._constant * weights[0]
        _add_gram(kernel, self._features.T, weights[1:])
        return kernel


def _add_gram(total: Tensor, matrix: Tensor, weights: Tensor) -> None:
    """Adds matrixᵀ·W·matrix to a symmetric `total`."""
    order = len(total)
    count = min(max(order // _PANEL_WIDTH, 1), _MOST_PANELS)
    # BLAS kernels take four columns at a time.
    width = 4 * max(math.ceil(order / count / 4), 1)
    panels = list(pairwise([*range(0, order, width), order]))
    for block, block_weights in _blocks(matrix, weights, order):
        weighted = block.T * block_weights
        for start, end in panels:
            add_product(total[start:end, :end], weighted[start:end], block[:, :end])
    for start, end in panels[1:]:
        total[:start, start:end] = total[start:end, :start].T


def _blocks(matrix: Tensor, weights: Tensor, width: int) -> Iterator[tuple[Tensor, Tensor]]:
    rows = max(_BLOCK_NUMBERS // max(width, 1), _FEWEST_BLOCK_ROWS)
    for start in range(0, len(matrix), rows):
        yield matrix[start : start + rows], weights[start : start + rows]
