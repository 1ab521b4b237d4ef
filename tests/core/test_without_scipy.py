"""What the small agent computes with no SciPy, against SciPy and dp-accounting."""

import itertools
import sys

import dp_accounting
import mpmath
import numpy as np
import pytest
import scipy.special

from splitfit_core.calculus import special
from splitfit_core.calculus.accounting import epsilon_for, sigma_for
from splitfit_core.libraries import NotInstalledError, require
from splitfit_core.numerics import cholesky
from splitfit_core.numerics.metric_prox import prox_step
from splitfit_core.penalties import Coupled
from splitfit_core.penalties.balls import L2Ball
from splitfit_core.penalties.elastic_net import ElasticNet
from splitfit_core.penalties.group_lasso import GroupLasso
from splitfit_core.penalties.lp_norm import LpNorm

REALS = np.r_[np.linspace(-37, 37, 301), -800, 800, -np.inf, np.inf, np.nan]
SHARES = np.r_[np.linspace(0, 1, 101), 1e-300, 0.5 + 1e-12, 1 - 1e-15, -1, 2, np.nan]


@pytest.fixture
def hide(monkeypatch):
    return lambda module="scipy": monkeypatch.setitem(sys.modules, module, None)


@pytest.mark.parametrize(
    ("name", "x"), [("expit", REALS), ("ndtr", REALS), ("logit", SHARES), ("ndtri", SHARES)]
)
def test_a_special_function_is_scipys_to_rounding(name, x, hide):
    ours, expected = getattr(special, name), getattr(scipy.special, name)(x)
    np.testing.assert_array_equal(ours(x), expected)
    hide()
    np.testing.assert_allclose(ours(x), expected, rtol=1e-12)
    assert isinstance(ours(0.3), float)
    assert ours(np.zeros(0)).shape == (0,)


def test_softmax_does_not_overflow(hide):
    x = np.random.default_rng(0).normal(size=(20, 4)) * 300
    expected = scipy.special.softmax(x, axis=1)
    hide()
    np.testing.assert_allclose(special.softmax(x, axis=1), expected, rtol=1e-14)


def test_a_solve_over_several_blocks_leaves_only_rounding(hide):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 150)) * np.logspace(-4, 4, 150)
    matrix, b = x.T @ x, rng.normal(size=150)
    expected = cholesky.solve(cholesky.factor_of(matrix.copy()), b)
    hide()
    np.testing.assert_allclose(cholesky.solve(cholesky.factor_of(matrix), b), expected, rtol=1e-9)
    with pytest.raises(np.linalg.LinAlgError):
        cholesky.factor_of(-matrix)


@pytest.mark.parametrize(
    "coupling",
    [None, L2Ball(0.3), LpNorm(2.0, 1.5), GroupLasso(np.arange(10) // 2, np.full(5, 2.0))],
)
def test_a_prox_in_a_metric_is_the_same(coupling, hide):
    rng, ones = np.random.default_rng(1), np.ones(12)
    x = rng.normal(size=(30, 12))
    penalty = ElasticNet(2 * ones * (coupling is None), 0.1 * ones, -np.inf * ones, np.inf * ones)
    if coupling is not None:
        penalty = Coupled(penalty, coupling, np.arange(2, 12), np.ones(10))
    problem = penalty, x.T @ x, 4 * rng.normal(size=12), rng.normal(size=12)
    expected = prox_step(*problem)
    hide()
    np.testing.assert_allclose(prox_step(*problem), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("epsilon", "delta"),
    list(itertools.product([1e-6, 1e-3, 0.05, 1, 8, 700, 1e6], [1e-12, 1e-6, 0.3, 0.999])),
)
def test_the_accounts_are_exact(epsilon, delta):
    sigma = sigma_for(epsilon, delta)
    assert sigma == pytest.approx(dp_accounting.get_sigma_gaussian(epsilon, delta), rel=1e-7)
    with mpmath.workdps(60):
        middle, half = epsilon * mpmath.mpf(sigma), 1 / mpmath.mpf(2 * sigma)
        exact = mpmath.ncdf(half - middle) - mpmath.exp(epsilon) * mpmath.ncdf(-half - middle)
    assert float(exact) == pytest.approx(delta, rel=1e-10, abs=0)
    # A job of exactly the budget must get past the ledger, which allows a billionth.
    assert epsilon * (1 - 1e-6) <= epsilon_for((sigma**-2) ** -0.5, delta) <= epsilon * (1 + 1e-9)


def test_enough_noise_costs_no_epsilon():
    assert epsilon_for(1e7, 1e-6) == dp_accounting.get_epsilon_gaussian(1e7, 1e-6) == 0


def test_a_missing_library_is_named_with_its_command(hide):
    require("sparse data", "scipy", "sklearn")
    hide("sklearn")
    with pytest.raises(NotInstalledError, match=r'`pip install scikit-learn` \(the extra "sparse"'):
        require("reading LIBSVM", "scipy", "sklearn")


@pytest.mark.parametrize(
    ("module", "command"),
    [
        ("mpi4py", "pip install mpi4py mpich"),
        ("distributed", 'pip install "dask[array,dataframe,distributed]"'),
        ("matplotlib", "pip install matplotlib"),
    ],
)
def test_advice_on_an_extra_needs_no_checkout(monkeypatch, tmp_path, module, command):
    from splitfit import engines
    from splitfit_simulations.commands.plot_file import plot_file

    needing = {
        "mpi4py": lambda: engines.named("mpi"),
        "distributed": lambda: engines.named("dask"),
        "matplotlib": lambda: plot_file("lasso", tmp_path / "lasso.png"),
    }
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(NotInstalledError) as caught:
        needing[module]()
    assert f"`{command}`" in str(caught.value)
