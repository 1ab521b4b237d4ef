"""A keeper opens a whole sweep's sum, once, and nothing smaller. Restarts change none of it."""

import json
import shutil
import time

import pytest
from msgspec.structs import replace

from keeping import SPEC, replies, seals_of, sweep_for
from splitfit.cli import main
from splitfit_agent.disclosure.plain_words import in_plain_words
from splitfit_agent.keeper import keeper as keeper_module
from splitfit_agent.policy import DEFAULT, Budget, Policy, PolicyError
from splitfit_core.errors import InputError
from splitfit_core.fleet.seals import KeeperRefusalError
from splitfit_core.job.rounds import Opening
from splitfit_core.job.sums import Layout, fixed512


def refused(reason):
    return pytest.raises(KeeperRefusalError, match=reason)


@pytest.fixture
def keys(kept):
    """Of one keeper, which has opened sweep 2 for devices 0 to 9, and has then been restarted."""
    sweep = sweep_for(keys := kept.keys("a"))
    kept.open(sweep, replies(sweep, range(10)))
    kept.start("a")
    return keys


def test_a_small_set_is_refused(kept):
    sweep = sweep_for(kept.keys("a"))
    replied = replies(sweep, range(5), policy=Policy(min_sites=1))
    kept.start("a", Policy(min_sites=1))
    for count in range(5):
        with refused("needs 5 devices or more"):
            kept.open(sweep, replied[:count])
    with refused("named twice"):
        kept.open(sweep, [*replied[:4], *replies(sweep, [0])])
    assert kept.open(sweep, replied)["loss"] == 10


def test_min_sites_at_the_keeper_or_at_one_device_raises_the_smallest_set(kept):
    sweep = sweep_for(kept.keys("a"))
    usual, wary = replies(sweep, range(7)), replies(sweep, [7], policy=Policy(min_sites=8))
    with refused("needs 8 devices"):
        kept.open(sweep, usual[1:] + wary)
    kept.start("a", Policy(min_sites=7))
    with refused("needs 7 devices"):
        kept.open(sweep, usual[1:])
    assert kept.open(sweep, usual + wary)["loss"] == 28


def test_a_lone_newcomer_is_refused(kept, keys):
    sweep = sweep_for(keys, 3, began=2)
    changes, new = replies(sweep, range(10), whole=False), replies(sweep, range(10, 15))
    for count in range(1, 5):
        with refused("no newcomers or at least 5"):
            kept.open(sweep, changes + new[:count])
    assert kept.open(sweep, changes + new)["loss"] == 105
    later = sweep_for(keys, 4, began=2)
    assert kept.open(later, replies(later, range(9, 14), whole=False))["loss"] == 55


def test_a_newcomer_cannot_pass_for_a_member_nor_members_for_newcomers(kept, keys):
    sweep = sweep_for(keys, 3, began=2)
    with refused("no newcomers or at least 5"):
        kept.open(sweep, replies(sweep, [0, 1, 2, 3, 10]))
    changes = replies(sweep, [0, 1, 2, 3, 10], whole=False)
    assert kept.keepers["a"].check(sweep, seals_of(changes)) == {"cars-10"}
    with refused("cars-10"):
        kept.open(sweep, changes)


def test_a_fresh_sum_takes_no_change_and_keeps_no_member_of_the_last(kept, keys):
    fresh, lasting = sweep_for(keys, 3), sweep_for(keys, 4, began=3)
    assert kept.keepers["a"].check(fresh, seals_of(replies(fresh, [1], whole=False))) == {"cars-1"}
    kept.open(fresh, replies(fresh, range(5)))
    changes = seals_of(replies(lasting, range(6), whole=False))
    assert kept.keepers["a"].check(lasting, changes) == {"cars-5"}


def test_a_keeper_that_missed_sweeps_goes_on_and_still_refuses_a_lone_newcomer(kept):
    keys = kept.keys("abc")
    for number, old, new, present in (
        (2, 0, 5, "ab"),
        (3, 5, 10, "ac"),
        (4, 10, 15, "bc"),
        (5, 15, 15, "abc"),
    ):
        sweep = sweep_for(keys, number, began=2)
        replied = replies(sweep, range(old), whole=False) + replies(sweep, range(old, new))
        for name in present * (number > 2):
            with refused("no newcomers or at least 5"):
                kept.open(sweep, replied[:old] + replies(sweep, [99]), name)
        assert kept.open(sweep, replied, present)["loss"] == sum(range(new))


def test_a_second_fresh_sum_at_one_z_is_refused(kept, keys):
    wider = Layout((fixed512("pull", 3), fixed512("loss")))
    for sweep in (sweep_for(keys, 3, z=[2, 0]), sweep_for(keys, 4, z=[[2, -0.0]], layout=wider)):
        with refused("already opened a fresh sum at this z"):
            kept.open(sweep, replies(sweep, range(9)))
    for sweep in (sweep_for(keys, 5, z=[2, 1]), sweep_for(keys, z=[2, 0], job="another")):
        assert kept.open(sweep, replies(sweep, range(9)))["loss"] == 36


def test_a_seal_from_another_sweep_is_refused(kept):
    keys = kept.keys("a")
    sweep = sweep_for(keys, 3, z=[1, 1])
    replied = replies(sweep, range(5))
    for other in (
        sweep_for(keys, 2, z=[1, 1]),
        sweep_for(keys, 3, z=[1, 2]),
        sweep_for(keys, 3, z=[1, 1], began=2),
        sweep_for(keys, 3, z=[1, 1], job="another"),
        sweep_for(keys, 3, z=[1, 1], spec=replace(SPEC, l2=1.0)),
        replace(sweep, analyst="bob"),
    ):
        mixed = replied + replies(other, [5])
        assert not kept.keepers["a"].check(other, seals_of(mixed[5:]))
        assert kept.keepers["a"].check(sweep, seals_of(mixed)) == {"cars-5"}
        with refused("cars-5"):
            kept.open(sweep, mixed)
    assert kept.open(sweep, replied)["loss"] == 10


def test_a_second_opening_is_refused_and_the_first_is_repeated(kept, keys):
    sweep = sweep_for(keys, 4)
    replied = replies(sweep, range(7))
    for order in (1, -1):
        assert kept.open(sweep, replied[:6][::order])["loss"] == 15
        kept.start("a")
        for other in (replied, replied[:5], replied[:5] + replies(sweep, [5])):
            with refused("sweep 4 is over"):
                kept.open(sweep, other)
    for other in (sweep_for(keys, 4, z=[9, 9]), sweep_for(keys, 3)):
        with refused("is over"):
            kept.open(other, replies(other, range(6)))


def test_a_keeper_that_lost_its_memory_cannot_open_what_was_sealed_before(kept, keys):
    sweep = sweep_for(keys)
    kept.keepers["a"].close()
    shutil.rmtree(kept.root / "a")
    kept.start("a")
    with refused("not sealed to its key"):
        kept.open(sweep, replies(sweep, range(9)))


def test_an_old_jobs_devices_are_forgotten_but_not_what_it_opened(kept, keys, monkeypatch):
    later = time.time() + keeper_module.IDLE_SECONDS + 1
    monkeypatch.setattr(keeper_module.time, "time", lambda: later)
    other = sweep_for(keys, job="another")
    kept.open(other, replies(other, range(20, 25)))
    remembered = kept.keepers["a"]._memory._database.select("SELECT DISTINCT job FROM members")
    assert remembered == [("another",)]
    for sweep in (sweep_for(keys), sweep_for(keys, 3, z=[2, 0])):
        with refused("is over|at this z"):
            kept.open(sweep, replies(sweep, range(9)))
    lasting = sweep_for(keys, 3, began=2)
    assert kept.open(lasting, replies(lasting, range(5), whole=False))["loss"] == 10


@pytest.mark.parametrize(
    "rules",
    [
        {"analysts": frozenset({"bob"})},
        {"methods": frozenset({"private"})},
        {"columns": frozenset({"y"})},
        {"sites": frozenset({"a"})},
        {"peers": {}},
        {"keepers": {"b": "00"}},
        {"budget": Budget(1, 1e-6)},
    ],
    ids=lambda rules: next(iter(rules)),
)
def test_devices_and_keepers_hold_a_fleets_job_to_their_policy(kept, rules):
    sweep, rule = sweep_for(kept.keys("a")), f'"{next(iter(rules))}"'
    DEFAULT.check_fleet_job(sweep)
    with pytest.raises(PolicyError, match=rule):
        Policy(**rules).check_fleet_job(sweep)
    kept.start("a", Policy(**rules))
    with refused(rule):
        kept.open(sweep, replies(sweep, range(5)))


@pytest.mark.parametrize(
    ("policy", "methods"),
    [
        (DEFAULT, "private, fleet, network, private-network"),
        (Policy(budget=Budget(1, 1e-6)), "private, private-network"),
        (Policy(peers={}), "none"),
    ],
)
def test_a_check_says_which_methods_a_keeper_serves(policy, methods):
    said = in_plain_words(policy, {}, table=False, installs=False)
    assert said["It opens fleets' sums for these methods"] == [methods]


def test_a_site_takes_no_fleets_job_as_an_ordinary_one():
    with pytest.raises(InputError, match="through keepers"):
        DEFAULT.check_job("a", Opening("job", 1, ("a", "b"), SPEC))


def test_the_audit_record_has_each_opening_and_refusal(kept, keys, capsys):
    sweep = sweep_for(keys, 3, began=2)
    replied = replies(sweep, range(2), whole=False) + replies(sweep, range(10, 15))
    with refused("needs 5"):
        kept.open(sweep, replied[:2])
    for _ in range(2):
        kept.open(sweep, replied)
    assert main(["audit", "--state", str(kept.root / "a"), "--json"]) == 0
    entries = list(map(json.loads, capsys.readouterr().out.splitlines()))
    assert [(each["round"], each["sent"], each["detail"]) for each in entries] == [
        (2, "sum of masks", "pull: 10 devices of cars"),
        (3, "refusal", "a sum needs 5 devices or more, and this has 2."),
        (3, "sum of masks", "pull: 7 devices of cars, 5 of them new"),
        (3, "sum of masks", "pull: 7 devices of cars, 5 of them new, again"),
    ]
    assert (entries[0]["analyst"], entries[0]["options"]["fleet"]) == ("ann", "cars")
