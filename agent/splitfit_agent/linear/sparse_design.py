"""A standardised design matrix that stays sparse: A = [1, S − 1·shiftsᵀ]."""

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.linear.backend import Tensor, namespace, zeros_beside
from splitfit_agent.linear.backend.sparse import Csr, csr_beside
from splitfit_agent.linear.design import Design
from splitfit_agent.linear.device import Device
from splitfit_agent.tables.sparse_table import Matrix, mostly_full
from splitfit_core.arrays import Array

_SMALL_NUMBERS = 2**19
# S and Sᵀ take 24 to 32 bytes for each non-zero, against 8 for each number of a dense matrix.
_FULL_SHARE = 0.25


class SparseDesign:
    def __init__(self, by_row: Csr, by_column: Csr, shifts: Tensor, intercept: bool) -> None:
        """S and Sᵀ, both in CSR, so that neither product has to scatter."""
        self._by_row, self._by_column, self._shifts = by_row, by_column, shifts
        self._xp = namespace(shifts)
        self.intercept, self._constant = intercept, float(intercept)
        self.rows, self.columns = by_row.shape[0], by_row.shape[1] + 1

    @staticmethod
    def of(
        x: Matrix, centres: Array, factors: Array, intercept: bool, device: Device
    ) -> "SparseDesign":
        """The design of (x − centres)·factors."""
        from scipy.sparse import csr_array

        # Centring a timestamp implicitly would cancel its digits. Filling in a column that is
        # mostly full at most doubles it, and the others are not far from their centres.
        full, rows = mostly_full(x), x.shape[0]
        ends = np.arange(rows + 1) * len(full)
        x = x - csr_array((np.tile(centres[full], rows), np.tile(full, rows), ends), x.shape)
        x.data *= factors[x.indices]
        x.eliminate_zeros()
        x.sort_indices()
        shifts = centres * factors
        shifts[full] = 0.0
        placed = device.tensor(shifts)
        by_row, by_column = csr_beside(placed, x), csr_beside(placed, x.T.tocsr())
        return SparseDesign(by_row, by_column, placed, intercept)

    def times(self, v: Tensor) -> Tensor:
        """Av"""
        return self._by_row @ v[1:] + (self._constant * v[0] - self._shifts @ v[1:])

    def transposed_times(self, u: Tensor) -> Tensor:
        """Aᵀu"""
        total = self._xp.sum(u, axis=0, keepdims=True)
        features = self._by_column @ u - self._shifts * total
        return self._xp.concat([self._constant * total, features])

    def gram(self, weights: Tensor) -> Tensor:
        """AᵀWA"""
        gram = zeros_beside(weights, self.columns, self.columns)
        outer = self._xp.linalg.outer
        cross = outer(self._by_column @ weights, self._shifts)
        inner = self._by_column.weighted_product(weights, self._by_row) - cross - cross.T
        gram[1:, 1:] = inner + self._xp.sum(weights) * outer(self._shifts, self._shifts)
        gram[0] = gram[:, 0] = self._constant * self.transposed_times(weights)
        return gram

    def gram_rows(self, weights: Tensor, columns: Tensor, first: int) -> Tensor:
        """From row `first` on, the AᵀWA of those columns. They begin with 0, the intercept's."""
        return self._restricted(columns).gram(weights)[first:]

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        """diag(AᵀWA)"""
        shifts = self._shifts
        total = self._xp.sum(weights, axis=0, keepdims=True)
        squares = self._by_column.squared() @ weights
        features = squares + shifts * (shifts * total - 2 * (self._by_column @ weights))
        return self._xp.concat([self._constant * total, self._xp.clip(features, 0, None)])

    def row_squares(self) -> Tensor:
        """diag(AAᵀ)"""
        shifts = self._shifts
        squares = self._by_row.squared() @ self._xp.ones_like(shifts)
        centred = squares - 2 * (self._by_row @ shifts) + shifts @ shifts
        return self._xp.clip(centred, 0, None) + self._constant

    def kernel(self, weights: Tensor) -> Tensor:
        """AWAᵀ, for a weight on each column."""
        weighted_shifts = weights[1:] * self._shifts
        cross = self._by_row @ weighted_shifts
        common = self._shifts @ weighted_shifts + self._constant * weights[0]
        product = self._by_row.weighted_product(weights[1:], self._by_column)
        return product - cross - cross[:, None] + common

    def _restricted(self, columns: Tensor) -> "Design | SparseDesign":
        features = columns[1:] - 1
        by_column, shifts = self._by_column.rows(features), self._shifts[features]
        if _suits_dense(self.rows, len(features), by_column.non_zeros):
            dense = by_column.dense().T
            dense -= shifts
            return Design(dense, self.intercept)
        return SparseDesign(by_column.transposed(), by_column, shifts, self.intercept)


AnyDesign = Design | SparseDesign


def standardised(
    x: Array | Matrix, centres: Array, factors: Array, intercept: bool, device: Device
) -> AnyDesign:
    """The design of (x − centres)·factors, in the storage that suits it. It may overwrite x."""
    if not isinstance(x, np.ndarray):
        if not _suits_dense(*x.shape, x.nnz):
            return SparseDesign.of(x, centres, factors, intercept, device)
        x = x.toarray(order="F")
    # In place, so that a site holds its matrix once.
    x -= centres
    x *= factors
    return Design(device.tensor(x), intercept)


def with_columns(x: Array | Matrix, places: NDArray[np.intp], columns: Array) -> Array | Matrix:
    """x with those columns replaced. It may overwrite x."""
    if isinstance(x, np.ndarray):
        x[:, places] = columns
        return x
    from scipy.sparse import csr_array

    others = x.copy()
    others.data[np.isin(others.indices, places)] = 0.0
    ends = np.arange(len(columns) + 1) * len(places)
    return others + csr_array((columns.ravel(), np.tile(places, len(columns)), ends), x.shape)


def _suits_dense(rows: int, columns: int, non_zeros: int) -> bool:
    return rows * columns <= max(_SMALL_NUMBERS, non_zeros / _FULL_SHARE)
