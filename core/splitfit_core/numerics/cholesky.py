"""Lower Cholesky factors and solves with them: LAPACK's through SciPy, or else in NumPy."""

import numpy as np

from splitfit_core.arrays import Array
from splitfit_core.libraries import is_installed

# NumPy has only a general solver, which is cheap on a block of this size.
_BLOCK = 64


def factor_of(matrix: Array, less: Array | None = None) -> Array:
    """Of matrix − lessᵀ·less. It may overwrite `matrix`, and raises LinAlgError if it fails."""
    if not is_installed("scipy"):
        return np.asarray(np.linalg.cholesky(matrix if less is None else matrix - less.T @ less))
    from scipy.linalg import blas, lapack

    if less is not None:
        matrix = blas.dsyrk(-1.0, less, 1.0, matrix, trans=True, lower=True)
    factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError
    return np.asarray(factor)


def forward(factor: Array, b: Array) -> Array:
    """L⁻¹b, for a matrix b."""
    if not is_installed("scipy"):
        return _substitute(factor, b)
    from scipy.linalg import blas

    return np.asarray(blas.dtrsm(1.0, factor, b, lower=True))


def solve(factor: Array, b: Array) -> Array:
    """(LLᵀ)⁻¹b"""
    if not is_installed("scipy"):
        # With its rows and columns reversed, Lᵀ is lower too.
        return _substitute(factor.T[::-1, ::-1], _substitute(factor, b)[::-1])[::-1]
    from scipy.linalg import lapack

    return np.asarray(lapack.dpotrs(factor, b, lower=True)[0])


def _substitute(lower: Array, b: Array) -> Array:
    x = np.array(b, np.float64)
    for first in range(0, len(lower), _BLOCK):
        rows = slice(first, first + _BLOCK)
        rest = x[rows] - lower[rows, :first] @ x[:first]
        # Reversed, the block is upper triangular, and the solver has no rows to swap.
        x[rows] = np.linalg.solve(lower[rows, rows][::-1, ::-1], rest[::-1])[::-1]
    return x
