"""A site's integrals against SciPy's, and their derivatives against differences."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from splitfit_agent.methods.mixed import groups, quadrature
from splitfit_agent.methods.mixed.families import FAMILIES


def drawn(loss):
    random, sizes = np.random.default_rng(4), np.array([1, 2, 2, 3, 7, 30])
    rows = sizes.sum()
    x = np.vstack([np.ones(rows), random.normal(size=(2, rows))])
    trials = random.integers(1, 3, rows) if loss == "logistic" else np.ones(rows, int)
    y = random.binomial(trials, 0.3) / trials if loss == "logistic" else random.poisson(0.7, rows)
    return groups.Groups(x, y * 1.0, trials * 1.0, random.normal(size=rows) / 3, sizes)


def sums_at(rows, loss, at):
    return quadrature.sums(rows, FAMILIES[loss](rows), at[:-1], at[-1])


@pytest.mark.parametrize("loss", FAMILIES)
def test_the_value_is_the_full_log_likelihood(loss):
    rows, at = drawn(loss), np.array([-0.4, 0.5, 0.2, 0.9])
    fixed, expected = at[:-1] @ rows.x + rows.offset, 0.0
    for own in np.split(np.arange(len(fixed)), np.cumsum(rows.sizes)[:-1]):
        u = np.linspace(-9, 9, 2001)
        e, y, n = fixed[own] + at[-1] * u[:, None], rows.y[own], rows.trials[own]
        if loss == "poisson":
            chances = stats.poisson.pmf(y, np.exp(e))
        else:
            chances = stats.binom.pmf(y * n, n, special.expit(e))
        expected += np.log(integrate.simpson(chances.prod(axis=1) * stats.norm.pdf(u), x=u))
    found = FAMILIES[loss](rows).saturated() - sums_at(rows, loss, at)["loss"]
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("sd", [0.0, 0.05, 1.0, 12.0])
def test_the_derivatives_are_the_values_own_even_where_the_rule_is_rough(loss, sd):
    rows, at, h = drawn(loss), np.array([-0.4, 0.5, 0.2, sd]), 1e-5
    here = sums_at(rows, loss, at)
    pairs = [[sums_at(rows, loss, at + way * step) for way in (1, -1)] for step in h * np.eye(4)]
    for name, derivative in (("loss", "gradient"), ("gradient", "hessian")):
        differences = np.array([(up[name] - down[name]) / (2 * h) for up, down in pairs])
        assert here[derivative] == pytest.approx(differences, rel=1e-6, abs=1e-7)


def test_blocks_hold_whole_groups(monkeypatch):
    monkeypatch.setattr(groups, "_BLOCK_ROWS", 4)
    rows, at = drawn("poisson"), np.array([-0.4, 0.5, 0.2, 0.9])
    parts = [sums_at(block, "poisson", at)["hessian"] for block in rows.blocks()]
    assert len(parts) == 4
    assert sum(parts) == pytest.approx(sums_at(rows, "poisson", at)["hessian"])
