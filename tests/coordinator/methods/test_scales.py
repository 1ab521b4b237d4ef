"""Narrow replies, from moves that are made up: the sites' rounding and the coordinator's ranges."""

import numpy as np
import pytest
from msgspec.structs import replace

from splitfit_agent.methods.network.rounding import encode
from splitfit_coordinator.methods.network.scales import Scales
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.tensors import TensorSpec
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, fixed64, fixed512
from splitfit_core.job.training import Training

TENSORS = tuple(
    TensorSpec(n, (size,), "float32", "parameters") for n, size in [("a", 301), ("b", 6)]
)
SIZE = 307
LAYOUT = Layout((fixed64("parameters", SIZE), fixed512("share")))
WHOLE = Query("train", Coding(()), {"rows": np.array(100.0)}, LAYOUT)


def scales_of(sites, reply_bytes=2, **terms):
    training = Training(reply_bytes=reply_bytes, **terms)
    spec = FitSpec(target="", method="network", installed="model", training=training)
    return Scales.of(spec, TENSORS, sites)


class Rounds:
    def __init__(self, shares, duals=False, **terms):
        self.shares = np.divide(shares, sum(shares))
        self.scales, self.number = scales_of(len(shares), **terms), 0
        self.states, self.duals = [{} for _ in shares], duals
        self.taken = np.zeros((len(shares), SIZE))

    def total(self, moves, drawn=None, rate=1.0, whole=WHOLE):
        drawn = drawn or range(len(moves))
        self.number += 1
        self.query = query = self.scales.narrowed(whole, len(drawn), rate)
        total = query.reply.zeros()
        for site, move in zip(drawn, moves, strict=True):
            share, state = self.shares[site], self.states[site]
            sent = encode(query, TENSORS, move, share, state, (site, self.number))
            query.reply.add(total, query.reply.pack(sent.fields | {"share": share}, len(drawn)))
            self.taken[site] += sent.move
            state |= sent.unsent if self.duals else {}
        self.answer = Answer(query, query.reply.unpack(total), 0, tuple(map(str, drawn)), ())
        read = self.scales.read(self.answer)
        return np.concatenate([read(slice(0, 100)), read(slice(100, 303)), read(slice(303, SIZE))])


def normal(sites, seed=0):
    return np.random.default_rng(seed).normal(size=(sites, SIZE)).astype(np.float32)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_rounding_is_unbiased_even_for_moves_far_below_a_step():
    rounds, moves, count = Rounds([1, 1], reply_bytes=1), normal(2), 200
    moves[:, :100] = 0.01
    rounds.total(moves)
    errors = np.array([rounds.total(moves) for _ in range(count)]) - moves.mean(0)
    step = rounds.query.arrays["ranges"][0] / 63
    assert step > 10 * 0.01 / 2
    # Each of two roundings has a variance of at most a quarter of a step squared.
    deviation = step * np.sqrt(2 / 4 / count)
    assert np.abs(errors[:, :301].mean(0)).max() < 4 * deviation
    assert abs(errors[:, :100].mean()) < 4 * deviation / 10 < 0.01
    assert errors.std(0).min() > 0


@pytest.mark.parametrize("size", [1e-9, 1e-4, 1.0, 1e4])
def test_each_tensor_finds_its_own_scale_from_the_first_round_on(size):
    rounds = Rounds([1] * 10)
    for seed in range(3):
        moves = size * normal(10, seed)
        moves[:, 301:] *= 100
        total, exact = rounds.total(moves), moves.mean(0, float)
        assert max(error(total[at], exact[at]) for at in (slice(301), slice(301, None))) < 0.05
    assert error(total[:301], exact[:301]) < 3e-3
    assert (rounds.scales.clipped, list(rounds.scales.warnings())) == (0, [])


def test_moves_that_nearly_cancel_are_not_clipped_and_leave_their_sum():
    rounds, (apart, common) = Rounds([1, 1]), normal(2)
    for _ in range(3):
        total = rounds.total([0.01 * common + apart, 0.01 * common - apart])
    assert error(total, 0.01 * common) < 0.03
    assert rounds.scales.clipped == 0


def test_rounding_adds_less_noise_than_500_unequal_devices_have_among_themselves():
    rounds = Rounds(np.random.default_rng(0).integers(10, 100, 500), sample=500)
    for seed in range(2):
        total = rounds.total(moves := normal(500, seed))
    assert error(total, rounds.shares @ moves) < 0.3


def test_an_overflow_is_clipped_counted_and_reported_and_the_next_range_holds_it():
    rounds, moves = Rounds([1, 1, 1]), normal(3)
    rounds.total(moves)
    moves[0] *= 1000
    total = rounds.total(moves)
    ranges = rounds.query.arrays["ranges"].repeat([301, 6])
    assert total == pytest.approx((moves / 3).clip(-ranges, ranges).sum(0), abs=5e-3)
    assert rounds.scales.clipped == (abs(moves / 3) > ranges).sum() > 250
    assert "clipped off" in next(rounds.scales.warnings())
    clipped = rounds.scales.clipped
    assert error(rounds.total(moves), moves.mean(0)) < 1e-3
    assert rounds.scales.clipped == clipped


def test_what_was_clipped_shows_neither_an_entry_nor_the_exact_share_of_its_site():
    def remainder(share, entry):
        rounds, moves = Rounds([share, 1 - share]), np.ones((2, SIZE))
        rounds.total(moves)
        moves[0, 0] = entry
        rounds.total(moves)
        return float(rounds.answer.sums["remainder"])

    assert remainder(0.4, 1000) == remainder(0.45, 777) == 0.5


def test_duals_stay_with_what_was_sent_and_a_tiny_site_takes_no_rounding():
    rounds, sent, tiny = Rounds([1e6, 1e6, 1], duals=True, reply_bytes=1), 0, 0
    for seed in range(80):
        moves = normal(3, seed) * (50 if seed == 5 else 1)
        sent, tiny = sent + rounds.total(moves), tiny + moves[2].astype(float)
    assert rounds.scales.clipped > 0
    steps = rounds.query.arrays["ranges"].repeat([301, 6]) / 42
    assert (abs(rounds.shares @ rounds.taken - sent) <= 3 * steps).all()
    assert rounds.taken[2] == pytest.approx(tiny)


def test_a_large_site_that_is_seldom_drawn_is_not_clipped_when_it_comes_back():
    rounds = Rounds([200, 1, 1], sample=2)
    for seed, drawn in enumerate([(0, 1), *[(1, 2)] * 40, (0, 2)]):
        moves = normal(2, seed)
        assert error(rounds.total(moves, drawn), rounds.shares[list(drawn)] @ moves) < 0.2
    assert (rounds.scales.clipped, list(rounds.scales.warnings())) == (0, [])


def test_steps_that_are_longer_than_the_moves_draw_a_warning():
    rounds = Rounds([1e6, 1, 1], sample=2)
    for drawn in [(0, 1), (1, 2)]:
        rounds.total(normal(2), drawn)
    assert "steps longer than the moves" in next(rounds.scales.warnings())


def test_the_sites_that_remain_when_the_largest_is_lost_are_measured_anew():
    rounds, moves = Rounds([1e6, 1, 1], sample=2), normal(2)
    rounds.total(moves, (0, 1))
    rounds.shares, fewer = [0, 0.5, 0.5], replace(WHOLE, arrays={"rows": np.array(2.0)})
    for _ in range(2):
        assert error(rounds.total(100 * moves, (1, 2), whole=fewer), 100 * moves.mean(0)) < 1e-3


def test_neither_a_rising_rate_nor_a_tensor_that_wakes_is_clipped():
    rounds, moves = Rounds([1, 1]), normal(2)
    rounds.total(0.01 * moves * (np.arange(SIZE) < 301), rate=0.01)
    assert error(rounds.total(moves, rate=1.0), moves.mean(0)) < 1e-3
    assert rounds.scales.clipped == 0


@pytest.mark.parametrize(("width", "most"), [(1, 8), (2, 2184)])
def test_too_many_sites_for_the_bits_are_refused_by_name(width, most):
    assert scales_of(most, width)
    assert scales_of(10**5, width, sample=most)
    with pytest.raises(InputError, match=f"reply_bytes={width} .* sample to {most:,} or fewer"):
        scales_of(most + 1, width)


def test_a_sum_of_more_replies_than_it_has_room_for_is_not_read():
    rounds = Rounds([1, 1])
    for _ in range(2):
        rounds.total(normal(2))
    with pytest.raises(SplitfitError, match="room for 2 replies has 3"):
        rounds.scales.read(replace(rounds.answer, sites=tuple("abc")))


@pytest.mark.parametrize("ranges", [[1.0], [1.0, 0.0], [1.0, np.inf], [np.nan, 1.0]])
def test_a_site_refuses_ranges_that_it_cannot_round_to(ranges):
    rounds = Rounds([1, 1])
    rounds.total(normal(2))
    query = replace(rounds.scales.narrowed(WHOLE, 2), arrays={"ranges": np.array(ranges)})
    with pytest.raises(SplitfitError, match="no range for each tensor"):
        encode(query, TENSORS, normal(1)[0], 0.5, {}, ())
