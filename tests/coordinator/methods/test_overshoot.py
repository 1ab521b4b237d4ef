"""A flag that marks a rare class, on which Newton's first step goes far too far."""

import numpy as np
import pytest
import statsmodels.api as sm

import splitfit


def flagged(cases, flagged_cases, flagged_others):
    random, rows = np.random.default_rng(0), np.arange(1000)
    flag = (rows < flagged_cases) | (rows[::-1] < flagged_others)
    x, y = np.c_[flag, random.normal(size=len(rows))], 1.0 * (rows < cases)
    return x, y, [(x[site::3], y[site::3]) for site in range(3)]


@pytest.mark.parametrize("counts", [(50, 25, 2), (20, 10, 1), (100, 50, 10)])
def test_a_finite_logistic_fit_is_found_in_few_rounds(counts):
    x, y, sites = flagged(*counts)
    model = splitfit.fit(sites, loss="logistic", max_rounds=15)
    pooled = sm.GLM(y, sm.add_constant(x), sm.families.Binomial()).fit(tol=1e-12)
    assert model.fit.status == "optimal"
    assert [model.intercept, *model.coefficients.values()] == pytest.approx(pooled.params, abs=1e-6)


def test_a_separated_one_is_not_called_optimal():
    *_, sites = flagged(10, 5, 0)
    with pytest.warns(UserWarning, match="separable"):
        assert splitfit.fit(sites, loss="logistic").fit.status == "separable"
