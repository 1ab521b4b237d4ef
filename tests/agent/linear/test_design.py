"""Blocks, panels and gathered columns, against the plain products."""

import numpy as np
import pytest

from splitfit_agent.linear.backend import to_numpy
from splitfit_agent.linear.design import Design
from splitfit_core.numerics.symmetric import from_triangle, to_triangle


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(3, 0), (1, 1), (1400, 101), (700, 333), (70, 2100)])
def test_products_are_those_of_the_whole_matrix(shape, order, tensor):
    random = np.random.default_rng(0)
    x = np.asarray(random.normal(size=shape), order=order)
    design, a = Design(tensor(x), intercept=True), np.c_[np.ones(len(x)), x]
    # A multinomial loss has weights of both signs.
    u, v = random.normal(size=design.rows), random.normal(size=design.columns)
    few = np.where(random.random(len(v)) < 0.05, v, -0.0)
    columns = np.append(0, 1 + random.permutation(shape[1])[:300])
    gram = a.T * u @ a
    pairs = [
        (design.gram(tensor(u)), gram),
        (design.kernel(tensor(v)), a * v @ a.T),
        *((design.times(tensor(w)), a @ w) for w in (v, few, 0 * v)),
    ]
    for first in (0, len(columns) // 2, len(columns)):
        rows = design.gram_rows(tensor(u), tensor(columns), first)
        pairs.append((rows, gram[np.ix_(columns[first:], columns)]))
    for ours, expected in pairs:
        np.testing.assert_allclose(ours, expected, atol=1e-10)


@pytest.mark.parametrize("odd", [np.nan, np.inf])
def test_a_step_that_is_not_finite_shows_in_a_sparse_product(odd, tensor):
    v = np.zeros(51)
    v[7] = odd
    product = Design(tensor(np.ones((4, 50))), intercept=True).times(tensor(v))
    assert not np.isfinite(to_numpy(product)).any()


@pytest.mark.parametrize("known", [0, 1, 3, 5])
def test_a_matrix_is_rebuilt_from_its_corner_and_its_last_rows(known):
    half = np.random.default_rng(0).normal(size=(5, 5))
    matrix = half + half.T
    rebuilt = from_triangle(to_triangle(matrix[known:]), matrix[:known, :known])
    np.testing.assert_array_equal(rebuilt, matrix)
