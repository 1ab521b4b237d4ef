import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from keeping import Kept, member, sweep_for
from splitfit_agent.masking.sealing import mask
from splitfit_agent.policy import DEFAULT
from splitfit_core.errors import SplitfitError
from splitfit_core.job.sums import WIDEST, Field, Layout, OutOfRangeError, fixed64, fixed512, narrow
from splitfit_core.masking import masks
from splitfit_core.numerics import peaks

BITS = [8, 16, 32]


@given(st.sampled_from(BITS), st.integers(1, 9), st.integers(0, 70), st.integers(0, 99))
def test_narrow_sums_are_those_of_integers_even_at_their_limit(bits, sites, size, seed):
    field, random = narrow("v", size, bits, sites), np.random.default_rng(seed)
    layout = Layout((field, fixed512("wide"), narrow("bytes", 3, 8, sites), fixed64("word", 1)))
    terms = random.choice([-field.levels, -1, 0, field.levels], (sites, size))
    terms[:, :2] = np.array([field.levels, -field.levels])[:size]
    total = layout.zeros()
    for term in terms:
        words = layout.pack({"v": term, "wide": 0.5, "bytes": [-1, 0, 1], "word": [1.0]}, sites)
        for offset in range(0, layout.words, WIDEST):
            layout.add(total, words[offset : offset + WIDEST], offset)
    sums = layout.unpack(total)
    assert sums["v"].tolist() == terms.sum(0).tolist()
    assert (sums["wide"], sums["bytes"].tolist()) == (sites / 2, [-sites, 0, sites])
    assert total.nbytes - size * bits // 8 in range(80, 88)


@pytest.mark.parametrize("value", [3277, -3277, -(2**15), 2**16, np.nan])
def test_a_term_that_could_wrap_a_narrow_sum_is_refused(value):
    with pytest.raises(OutOfRangeError):
        Layout((narrow("v", 1, 16, terms=10),)).pack({"v": [value]}, 10)


@pytest.mark.parametrize(
    "field", [narrow("v", 1, 12, 1), narrow("v", 1, 16, 0), Field("v", (), 2, 0, bits=8, terms=1)]
)
def test_a_narrow_field_that_cannot_be_summed_is_refused(field):
    with pytest.raises(SplitfitError, match="no valid encoding"):
        Layout((field,))


def evenness(words):
    """How likely bytes this uneven are, for each byte of a 16-bit number."""
    columns = words.view(np.uint8).reshape(-1, 2).T
    return min(chisquare(np.bincount(column, minlength=256)).pvalue for column in columns)


@pytest.mark.parametrize("bits", BITS)
def test_pairwise_masks_make_narrow_numbers_uniform_and_cancel(bits):
    layout, names = Layout((narrow("v", 70_001, bits, 3),)), "abc"
    values, total = np.arange(70_001) % 5 - 2, layout.zeros()
    for site in names:
        words = layout.pack({"v": values}, 3)
        assert evenness(words) < 1e-9
        seeds = {peer: "".join(sorted(site + peer)).encode() for peer in names if peer != site}
        masks.add_pair_masks(layout, words, site, seeds, b"use")
        assert evenness(words) > 1e-3
        layout.add(total, words)
    assert np.array_equal(layout.unpack(total)["v"], 3 * values)


def test_keepers_open_a_narrow_sum_whose_replies_are_uniform(tmp_path):
    layout = Layout((narrow("pull", 20_001, 16, 6), fixed512("loss")))
    terms = np.random.default_rng(0).integers(-5461, 5462, (6, 20_001))
    with Kept(tmp_path) as kept:
        sweep = sweep_for(kept.keys("abc"), layout=layout)
        replied = [
            mask(sweep, words, True, member(f"cars-{number}"), DEFAULT)
            for number, term in enumerate(terms)
            for words in [layout.pack({"pull": term, "loss": 1.0}, 6)]
        ]
        assert np.array_equal(kept.open(sweep, replied)["pull"], terms.sum(0))
    # These masks come from the system's randomness.
    assert all(evenness(words) > 1e-9 for words, _ in replied)


@given(st.lists(st.floats(1e-10, 1e7), min_size=1, max_size=30))
def test_a_sum_of_peaks_bounds_the_largest_and_shows_only_powers_of_two(values):
    layout = Layout((peaks.field("peak"),))

    def total(of):
        words = layout.zeros()
        layout.add(words, np.array([layout.pack({"peak": peaks.term(v)}, 2**20 - 1) for v in of]))
        return words

    bound = peaks.bound(layout.unpack(total(values))["peak"])
    assert max(values) <= bound * (1 + 1e-12) <= 2.001 * len(values) ** (1 / 8) * max(values)
    assert np.array_equal(total(values), total(np.ldexp(0.7, np.frexp(values)[1])[::-1]))
