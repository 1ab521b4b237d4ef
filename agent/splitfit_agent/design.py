"""A site's standardised design matrix A. Its first column, the intercept's, is not stored."""

from collections.abc import Iterator

import torch
from torch import Tensor

# Temporaries are made a block of rows at a time, so they stay small and in cache.
_BLOCK_NUMBERS = 2**18


class Design:
    def __init__(self, features: Tensor, intercept: bool) -> None:
        self._features = features
        self._constant = float(intercept)
        self.rows, self.columns = features.shape[0], features.shape[1] + 1

    def times(self, v: Tensor) -> Tensor:
        """Av"""
        return self._features @ v[1:] + self._constant * v[0]

    def transposed_times(self, u: Tensor) -> Tensor:
        """Aᵀu"""
        return torch.cat([self._constant * u.sum(0, keepdim=True), u @ self._features])

    def gram(self, weights: Tensor) -> Tensor:
        """AᵀWA"""
        gram = weights.new_zeros(self.columns, self.columns)
        gram[1:, 1:] = _gram(self._features, weights)
        gram[0] = gram[:, 0] = self._constant * self.transposed_times(weights)
        return gram

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        """diag(AᵀWA)"""
        diagonal = weights.new_zeros(self.columns)
        diagonal[0] = self._constant * weights.sum()
        for block, block_weights in _blocks(self._features, weights):
            diagonal[1:] += block_weights @ block.square()
        return diagonal

    def row_squares(self) -> Tensor:
        """diag(AAᵀ)"""
        return torch.einsum("ij,ij->i", self._features, self._features) + self._constant

    def kernel(self, weights: Tensor) -> Tensor:
        """AWAᵀ, for a weight on each column."""
        return _gram(self._features.T, weights[1:]).add_(self._constant * weights[0])

    def restricted(self, columns: Tensor) -> "Design":
        """Those columns of A. They are sorted, and begin with 0, the intercept's."""
        return Design(self._features.T[columns[1:] - 1].T, bool(self._constant))


def _gram(matrix: Tensor, weights: Tensor) -> Tensor:
    order = matrix.shape[1]
    gram = weights.new_zeros(order, order)
    for block, block_weights in _blocks(matrix, weights):
        gram.addmm_(block.T, block * block_weights[:, None])
    return gram


def _blocks(matrix: Tensor, weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    rows = max(_BLOCK_NUMBERS // (matrix.shape[1] + 1), 256)
    return zip(torch.split(matrix, rows), torch.split(weights, rows), strict=True)
