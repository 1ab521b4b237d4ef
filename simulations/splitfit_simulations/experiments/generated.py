"""Pieces of the generated data sets."""

import numpy as np

from splitfit_core.arrays import Array


def standardised(x: Array) -> Array:
    """On such columns a fit's own coordinates are the coefficients, so iterates can be read."""
    return np.asarray((x - x.mean(0)) / x.std(0))


def sparse_vector(size: int, non_zeros: int, random: np.random.Generator) -> Array:
    vector = np.zeros(size)
    vector[random.choice(size, non_zeros, replace=False)] = random.normal(size=non_zeros)
    return vector


def sparse_precision(columns: int, edges: int, random: np.random.Generator) -> Array:
    pairs = np.argwhere(np.tri(columns, k=-1))
    i, j = random.choice(pairs, edges, replace=False).T
    matrix = np.zeros((columns, columns))
    matrix[i, j] = matrix[j, i] = random.choice([-1.0, 1.0], edges)
    return np.asarray(matrix - 1.1 * np.linalg.eigvalsh(matrix)[0] * np.eye(columns))
