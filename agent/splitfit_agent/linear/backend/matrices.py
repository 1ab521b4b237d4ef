"""Dense linear algebra that the standard lacks, or could only do on a copy."""

from collections.abc import Callable
from functools import partial

import numpy as np

from splitfit_agent.linear.backend import Tensor, is_numpy, zeros_beside
from splitfit_core.arrays import Array
from splitfit_core.numerics import cholesky as factors

Solve = Callable[[Tensor], Tensor]


def diagonal(matrices: Tensor) -> Tensor:
    """Of the last two axes. It is a view, through which they can be changed."""
    if is_numpy(matrices):
        return np.einsum("...ii->...i", matrices)
    return matrices.diagonal(dim1=-2, dim2=-1)


def diagonal_matrix(entries: Tensor) -> Tensor:
    matrix = zeros_beside(entries, len(entries), len(entries))
    diagonal(matrix)[...] = entries
    return matrix


def add_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    if is_numpy(total):
        total += left @ right
    else:
        total.addmm_(left, right)


def take_rows(matrix: Tensor, rows: Tensor, out: Tensor | None = None) -> Tensor:
    if not is_numpy(matrix):
        import torch

        return torch.index_select(matrix, 0, rows, out=out)
    # np.take would first copy the whole of a matrix that is not contiguous.
    if out is None:
        return matrix[rows]
    out[...] = matrix[rows]
    return out


def cholesky(matrix: Tensor) -> Solve | None:
    """What solves matrix·v = b, or None if the matrix is not positive definite."""
    return _numpy_cholesky(matrix) if is_numpy(matrix) else _torch_cholesky(matrix)


def _torch_cholesky(matrix: Tensor) -> Solve | None:
    from torch import linalg

    factor, failed = linalg.cholesky_ex(matrix)

    def solve(b: Tensor) -> Tensor:
        # torch.cholesky_solve would copy the factor at every call.
        half = linalg.solve_triangular(factor, b[:, None], upper=False)
        return linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

    return None if failed else solve


def _numpy_cholesky(matrix: Array) -> Solve | None:
    try:
        factor = factors.factor_of(matrix.copy(order="F"))
    except np.linalg.LinAlgError:
        return None
    # OpenBLAS lets a NaN pass for a positive pivot.
    return partial(factors.solve, factor) if np.isfinite(factor.diagonal()).all() else None
