"""What masks and seals hide, and from whom."""

import os
from itertools import combinations

import numpy as np
import pytest
from msgspec.structs import replace

from keeping import LAYOUT, member, replies, seals_of, sweep_for, unmasked
from splitfit_agent.masking import sealing
from splitfit_agent.policy import DEFAULT, Policy, PolicyError
from splitfit_coordinator.membership.issuer import Issuer
from splitfit_core.errors import SplitfitError


@pytest.mark.parametrize("names", ["a", "ab", "abc"])
def test_the_sum_opens_exactly(kept, names):
    sweep = sweep_for(kept.keys(names))
    sums = kept.open(sweep, replies(sweep, range(1, 8)))
    assert (sums["pull"].tolist(), sums["loss"]) == ([28, 28, 28], 28)


def test_any_two_keepers_of_three_open_the_sum_and_no_one_does(kept):
    sweep = sweep_for(kept.keys("abc"))
    replied = replies(sweep, range(1, 6))
    for pair in combinations("abc", 2):
        assert kept.open(sweep, replied, pair)["loss"] == 15
    for name in "abc":
        with pytest.raises(SplitfitError, match="too few keepers"):
            kept.open(sweep, replied, name)


@pytest.mark.parametrize("names", ["ab", "abc"])
def test_a_keeper_that_tells_all_it_knows_leaves_each_reply_masked(kept, names):
    sweep = sweep_for(kept.keys(names))
    [(masked, seals)] = replies(sweep, [0])

    def without_masks(keepers):
        seeds = {}
        for name in keepers:
            seeds |= sealing.unseal(sweep, seals, member(name, "agent"), kept.keepers[name]._secret)
        words = masked.copy()
        LAYOUT.subtract(words, sealing.sum_of_masks(sweep, seeds.values()))
        return words

    assert not without_masks("ab").any()
    for name in names:
        assert without_masks(name).all()


def test_a_device_cannot_give_a_shares_two_keepers_different_seeds(kept):
    sweep = sweep_for(kept.keys("abc"))
    one, other = seals_of(replies(sweep, [1, 1]))
    mixed = replace(one, boxes=(*one.boxes[:2], other.boxes[2]))
    mixed = replace(mixed, signature=member("cars-1").sign(mixed.statement(sweep)))
    refused = [kept.keepers[name].check(sweep, [mixed]) for name in "abc"]
    assert refused == [set(), set(), {"cars-1"}]


def test_only_a_device_of_the_fleet_can_make_seals_and_nobody_can_change_them(kept):
    sweep, keeper = sweep_for(kept.keys("a")), kept.keepers["a"]
    good, neighbour = seals_of(replies(sweep, [1, 2]))

    def signed(seals, by):
        seals = replace(seals, certificate=sealing.to_der(by.certificate))
        return replace(seals, signature=by.sign(seals.statement(sweep)))

    def made_by(identity):
        return sealing.mask(sweep, LAYOUT.zeros(), True, identity, DEFAULT)[1]

    assert not keeper.check(sweep, [good, signed(good, member("cars-1"))])
    for bad in (
        made_by(member("vans-1")),
        made_by(member("cars-1", "agent")),
        signed(good, member("cars-1", issuer=Issuer.create())),
        signed(good, member("cars-2")),
        signed(replace(good, boxes=neighbour.boxes), member("cars-1")),
        signed(replace(good, boxes=(b"",)), member("cars-1")),
        signed(replace(good, commitments=()), member("cars-1")),
        replace(good, fewest=1),
        replace(good, certificate=b"none"),
    ):
        assert keeper.check(sweep, [neighbour, bad]) == {bad.device}


def test_a_device_seals_only_to_keys_that_their_keepers_signed(kept):
    a, b = kept.keys("ab")
    for keys, reason in (
        ([replace(a, public_key=os.urandom(32))], "signature"),
        ([replace(b, keeper="a")], "signature"),
        ([a, a], "different keepers"),
        ([], "different keepers"),
    ):
        with pytest.raises(SplitfitError, match=reason):
            replies(sweep_for(keys), [1])


def test_pinned_keepers_cannot_be_replaced_joined_or_cut_to_one(kept):
    pins = {name: member(name, "agent").fingerprint for name in "abc"}
    for names in ("abc", "bc"):
        assert replies(sweep_for(kept.keys(names)), [1], policy=Policy(keepers=pins))
    for names, pinned in (("abd", pins), ("a", pins), ("ab", pins | {"b": pins["c"]})):
        with pytest.raises(PolicyError, match='"keepers"'):
            replies(sweep_for(kept.keys(names)), [1], policy=Policy(keepers=pinned))


def test_a_wrong_answer_from_one_keeper_of_three_is_noticed(kept):
    sweep = sweep_for(kept.keys("abc"))
    replied = replies(sweep, range(5))
    answers = {name: kept.keepers[name].open(sweep, seals_of(replied)) for name in "abc"}
    answers["b"][1] += np.uint64(1)
    with pytest.raises(SplitfitError, match="disagree"):
        unmasked(sweep, replied, answers)
    del answers["b"][1]
    with pytest.raises(SplitfitError, match="its own shares"):
        unmasked(sweep, replied, answers)
