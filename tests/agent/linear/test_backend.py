"""What the array standard lacks, against SciPy."""

import numpy as np
import pytest
from scipy import linalg
from scipy import special as scipy_special

from splitfit_agent.linear.backend import special, to_numpy, without_scipy
from splitfit_agent.linear.backend.matrices import cholesky
from splitfit_agent.linear.x_update import normal_equations

RANDOM = np.random.default_rng(0)
POSITIVE = np.r_[np.logspace(-300, 150, 400), RANDOM.uniform(0, 37, 4000)]
ANY = np.r_[POSITIVE, -POSITIVE, 0, np.inf, -np.inf, np.nan]
SHARES = np.r_[np.logspace(-300, -1, 200), RANDOM.random(500), 1 - np.logspace(-15, -1, 50)]
ROWS = RANDOM.normal(size=(300, 4)) * np.logspace(-3, 3, 300)[:, None]


@pytest.mark.parametrize(
    ("ours", "theirs", "x", "rtol", "atol"),
    [
        (special.sigmoid, scipy_special.expit, ANY, 1e-14, 0),
        (special.log_sigmoid, scipy_special.log_expit, ANY, 1e-14, 0),
        (special.xlogx, lambda x: scipy_special.xlogy(x, x), ANY, 1e-14, 0),
        (special.erfcx, scipy_special.erfcx, np.r_[POSITIVE, 0, 1e300, np.inf, np.nan], 2e-14, 0),
        # Far to the right, the rounding of x² alone costs three digits.
        (special.log_ndtr, scipy_special.log_ndtr, ANY, 1e-12, 1e-300),
        (special.log_gamma, scipy_special.gammaln, np.r_[POSITIVE, 1e307, np.inf], 1e-14, 1e-14),
        (special.ndtri, scipy_special.ndtri, SHARES, 1e-14, 0),
        (special.softmax, lambda x: scipy_special.softmax(x, 1), ROWS, 1e-13, 1e-300),
        (special.log_softmax, lambda x: scipy_special.log_softmax(x, 1), ROWS, 1e-13, 1e-15),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_a_special_function_is_scipys(ours, theirs, x, rtol, atol, tensor):
    np.testing.assert_allclose(ours(tensor(x)), theirs(x), rtol=rtol, atol=atol)
    assert ours(tensor(x[:0])).shape == x[:0].shape


@pytest.mark.parametrize("rows", [3, 12, 500, 10**5, 10**7])
@pytest.mark.parametrize("folds", [2, 3, 10, 100])
def test_the_beta_distribution_is_scipys(rows, folds):
    a, b = rows / 2, (folds - 1) / 2
    for x in (0, 1, *scipy_special.betaincinv(a, b, [1e-12, 1e-3, 0.1, 0.5, 0.9, 0.9999])):
        expected = scipy_special.betainc(a, b, x)
        assert without_scipy.betainc(a, b, x) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("order", [1, 5, 64, 65, 300])
def test_a_solve_is_lapacks_however_the_unknowns_are_scaled(order, tensor):
    random = np.random.default_rng(order)
    scales = 10 ** random.uniform(-30, 30, order)
    root = random.normal(size=(2 * order, order)) * scales
    matrix, b = root.T @ root, random.normal(size=order) * scales
    given = tensor(matrix.copy())
    expected = linalg.cho_solve(linalg.cho_factor(matrix), b)
    ours = to_numpy(cholesky(given)(tensor(b)))
    np.testing.assert_allclose(ours * scales, expected * scales, atol=1e-12)
    np.testing.assert_array_equal(given, matrix)


def test_a_singular_matrix_gets_a_ridge_and_a_broken_one_no_finite_answer(tensor):
    ones, b = np.ones((3, 3)), tensor(np.ones(3))
    assert cholesky(tensor(ones)) is None
    v = to_numpy(normal_equations._cholesky(tensor(ones.copy()))(b))
    np.testing.assert_allclose(ones @ v, 1)
    assert np.isnan(to_numpy(normal_equations._cholesky(tensor(ones * np.nan))(b))).all()
