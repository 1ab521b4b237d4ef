"""The discrete Gaussian of a site without OpenDP."""

import random
import sys

import numpy as np
import pytest
from scipy import stats

from splitfit_agent.methods.private import noise, sampler


@pytest.fixture
def seeded(monkeypatch):
    monkeypatch.setattr(sampler, "randbelow", random.Random(0).randrange)


@pytest.mark.parametrize("scale", [1, 3])
def test_each_integer_has_its_exact_chance(scale, seeded):
    drawn = np.array([sampler.discrete_gaussian(scale) for _ in range(20_000)])
    integers, edge = np.arange(-60, 61), 3 * scale
    weights = np.exp(-(integers**2) / (2 * scale**2))
    expected = np.bincount(integers.clip(-edge, edge) + edge, weights / weights.sum())
    observed = np.bincount(drawn.clip(-edge, edge) + edge)
    assert stats.chisquare(observed, expected * len(drawn)).pvalue > 0.01


def test_at_a_real_scale_it_draws_as_opendp_does_down_to_the_last_bit(monkeypatch):
    def drawn():
        return np.array([int(n * noise.UNIT) for n in noise.added(np.zeros(4000, object), 2.0**24)])

    theirs = drawn()
    monkeypatch.setitem(sys.modules, "opendp", None)
    ours = drawn()
    assert stats.ks_2samp(ours, theirs).pvalue > 1e-9
    assert stats.kstest(ours / 2.0**56, "norm").pvalue > 1e-9
    # A float would have run out of digits before these.
    assert stats.chisquare(np.bincount(ours % 8, minlength=8)).pvalue > 1e-9
