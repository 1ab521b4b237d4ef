"""Both halves of a check-in, on real stores and keepers, with pulls that are plain integers."""

import asyncio
import sqlite3
import time
from contextlib import ExitStack

import numpy as np
import pytest
from msgspec.structs import replace

from splitfit_agent.policy import DEFAULT, Policy
from splitfit_agent.storage.audit import Audit
from splitfit_coordinator.fleet import replies
from splitfit_coordinator.fleet.polling import TooFewDevicesError
from splitfit_coordinator.fleet.running import run
from splitfit_core.arrays import from_bytes, to_bytes
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.check_ins import Reply
from splitfit_simulations.harness.offline_fleet import FLEET, OfflineFleet
from splitfit_simulations.harness.scripted_fleet import SPEC, Lasting, RandomSource

EVERYONE = replace(SPEC, coverage=1.0)
REFUSING = Policy(analysts=frozenset({"another"}))


@pytest.fixture
def start(tmp_path):
    """Gives a fleet whose devices have each checked in twice, with a job submitted."""
    with ExitStack() as stack:

        def started(devices, spec=SPEC, **options):
            fleet = stack.enter_context(OfflineFleet(tmp_path, method=Lasting, **options))
            visit(fleet, enrol(fleet, devices) * 2)
            fleet.submit(spec)
            return fleet

        yield started


def enrol(fleet, count, policy=DEFAULT):
    return [fleet.enrol(RandomSource(len(fleet.sources), policy)) for _ in range(count)]


def visit(fleet, names):
    exchanges = []
    for name in names:
        fleet.now += 1.0
        exchanges += fleet.check_in(name)
    return exchanges


def sweep(fleet, names=None, job="job"):
    """They check in. Gives the tally, or None if the sweep stays open."""
    number = fleet.jobs[job].sweep.number
    visit(fleet, sorted(fleet.enrolled) if names is None else names)
    fleet.step(job)
    if fleet.jobs[job].sweep.number == number:
        return None
    return from_bytes(fleet.jobs[job].state.fit, Lasting).tally or "described"


def assert_sums_the_latest_pulls(fleet, tally, names):
    assert sorted(tally.census.counted) == sorted(names)
    expected = np.sum([fleet.sources[name].latest[:5] for name in names], 0)
    assert [*tally.sums["wide"], *tally.sums["narrow"]] == expected.tolist()


def test_a_sweep_closes_at_its_coverage_and_one_that_left_stays_in_the_sum(start):
    fleet = start(10)
    names = sorted(fleet.enrolled)
    assert sweep(fleet, names[:7]) is None
    assert fleet.jobs["job"].status()[:4] == (1, 7, 8, 10)
    assert sweep(fleet, names[7:8])
    sweep(fleet)
    tally = sweep(fleet, names[2:])
    assert_sums_the_latest_pulls(fleet, tally, names)
    assert tally.census.counted == {name: 2 + (name in names[2:]) for name in names}
    assert tally.sums["loss"] == sum(fleet.sources[name].latest[5] for name in names[2:])


def test_those_who_have_left_cannot_stall_a_sweep(start):
    fleet = start(10)
    stayers = sorted(fleet.enrolled)[4:]
    rounds = next(count for count in range(1, 20) if sweep(fleet, stayers))
    assert 5 <= rounds <= 10
    assert len(sweep(fleet, stayers).census.counted) == 6


def test_newcomers_wait_until_there_are_five(start):
    fleet = start(6, EVERYONE)
    first = sorted(fleet.enrolled)
    sweep(fleet), sweep(fleet)
    enrol(fleet, 4)
    tally = sweep(fleet)
    assert_sums_the_latest_pulls(fleet, tally, first)
    assert tally.census.left_out == {"too few newcomers": 4}
    enrol(fleet, 1)
    tally = sweep(fleet)
    assert_sums_the_latest_pulls(fleet, tally, fleet.enrolled)
    assert tally.census.left_out == {}


def test_the_first_few_to_enrol_in_a_waiting_job_do_not_close_its_sweeps(start):
    fleet = start(0)
    assert sweep(fleet) is None
    assert "waiting for more devices" in fleet.jobs["job"].status().held_up
    for _ in range(12):
        assert sweep(fleet, enrol(fleet, 1)) is None
    assert "only just enrolled" in fleet.jobs["job"].status().held_up
    assert sweep(fleet)


def test_a_device_at_work_is_not_silent_until_a_minute_has_passed(start):
    fleet = start(6, EVERYONE)
    slow, *others = sorted(fleet.enrolled)
    fleet.fleets.hello(FLEET, slow, fleet.now)
    fleet.fleets.ask(FLEET, slow, fleet.now)
    assert sweep(fleet, others * 11) is None
    assert sweep(fleet, others * 2)


def test_a_sweep_lingers_for_a_device_that_stays_connected(start):
    fleet = start(6)
    last, *others = sorted(fleet.enrolled)
    fleet.fleets.hello(FLEET, last, fleet.now, stays=True)
    assert sweep(fleet, others) is None
    assert sweep(fleet, [last])


def test_a_revoked_device_is_not_counted_or_awaited_but_its_counted_pull_stays(start):
    fleet = start(7, EVERYONE)
    names = sorted(fleet.enrolled)
    sweep(fleet)
    visit(fleet, names[:1])
    fleet.enrolled.remove(names[0])
    assert_sums_the_latest_pulls(fleet, sweep(fleet), names[1:])
    fleet.enrolled.remove(names[1])
    tally = sweep(fleet)
    assert_sums_the_latest_pulls(fleet, tally, names[1:])
    assert tally.census.enrolled == 6


def test_a_device_whose_data_changed_excuses_itself_and_its_pull_stays(start):
    fleet = start(6, EVERYONE)
    changed = min(fleet.enrolled)
    sweep(fleet), sweep(fleet)
    fleet.sources[changed].data = b"one more row"
    [(_, reply)] = visit(fleet, [changed])
    assert (reply.excuse.reason, reply.masked) == ("data changed", None)
    tally = sweep(fleet)
    assert_sums_the_latest_pulls(fleet, tally, fleet.enrolled)
    assert (tally.census.counted[changed], tally.census.left_out) == (2, {})


SPOILED = {
    "short": lambda reply: replace(reply, masked=reply.masked[1:]),
    "floats": lambda reply: replace(reply, masked=reply.masked.astype(float)),
    "empty": lambda reply: Reply(reply.job, reply.sweep),
    "another's": lambda reply: replace(reply, seals=replace(reply.seals, device="meters-003")),
    "a change": lambda reply: replace(reply, seals=replace(reply.seals, whole=False)),
    "unsigned": lambda reply: replace(reply, seals=replace(reply.seals, signature=b"")),
    "huge limit": lambda reply: replace(reply, seals=replace(reply.seals, fewest=2**63)),
}


@pytest.mark.parametrize("spoil", SPOILED.values(), ids=SPOILED)
def test_one_bad_reply_is_left_out_and_voids_nothing(start, spoil):
    fleet = start(6, EVERYONE)
    bad, *good = sorted(fleet.enrolled)
    sweep(fleet)
    reply = fleet.device(bad).answer(fleet.fleets.ask(FLEET, bad, fleet.now))
    fleet.fleets.take(FLEET, bad, spoil(reply), fleet.now)
    tally = sweep(fleet)
    assert_sums_the_latest_pulls(fleet, tally, good)
    assert tally.census.left_out == {"failed": 1}


def test_a_device_that_always_overflows_soon_excuses_itself(start):
    fleet = start(6, EVERYONE)
    wild, *good = sorted(fleet.enrolled)
    fleet.sources[wild].overflows_in = set(range(10))
    sweep(fleet)
    for tally in (sweep(fleet), sweep(fleet)):
        assert (tally.overflowed, tally.sums, tally.census.counted) == (True, {}, {})
    assert_sums_the_latest_pulls(fleet, sweep(fleet), good)


def test_the_limits_of_devices_and_keepers_decide_the_set(start):
    fleet = start(6, keeper_policy=Policy(min_sites=7))
    [shy] = enrol(fleet, 1, Policy(min_sites=50))
    assert sweep(fleet)
    enrol(fleet, 1)
    tally = sweep(fleet)
    assert_sums_the_latest_pulls(fleet, tally, fleet.enrolled - {shy})
    assert tally.census.left_out == {"refused": 1}


def test_too_few_usable_devices_end_the_job_with_the_reasons(start):
    fleet = start(4)
    enrol(fleet, 3, REFUSING)
    with pytest.raises(TooFewDevicesError, match=r'has 7, and 4 can .* Refused: 3 .*"analysts"'):
        sweep(fleet)


def test_a_fleet_that_dwindles_is_waited_for_and_then_given_up(start):
    fleet = start(6)
    left = sorted(fleet.enrolled)[:4]
    sweep(fleet), sweep(fleet)
    assert sweep(fleet, left * 12) is None
    assert "Gone silent: 2." in fleet.jobs["job"].status().held_up
    with pytest.raises(TooFewDevicesError, match="Gone silent: 2"):
        sweep(fleet, left * 30)


def test_a_sweep_waits_for_its_keepers_and_gets_by_with_two_of_three(start):
    fleet = start(6, keepers=4)
    sweep(fleet)
    assert [key.keeper[-1] for key in fleet.jobs["job"].sweep.keepers] == ["0", "1", "2"]
    fleet.keepers[0].away = fleet.keepers[1].away = True
    assert sweep(fleet) is None
    assert "waiting for a keeper" in fleet.jobs["job"].status().held_up
    fleet.keepers[0].away = False
    assert_sums_the_latest_pulls(fleet, sweep(fleet, []), fleet.enrolled)
    assert not fleet.jobs["job"].status().held_up


def test_a_keeper_that_restarts_as_the_job_begins_is_still_one_of_its_three(start):
    fleet = start(5, keepers=3)
    visit(fleet, sorted(fleet.enrolled))
    fleet.jobs["job"].agree(fleet.pool.keys()[2:], fleet.now)
    fleet.keepers[2].away = True
    assert sweep(fleet).heard == 5


def test_one_check_in_serves_two_jobs_and_an_ended_one_is_forgotten(start):
    fleet = start(5)
    name = min(fleet.enrolled)
    fleet.submit(SPEC, "second")
    sweep(fleet), fleet.step("second")
    assert [reply.job for _, reply in visit(fleet, [name])] == ["job", "second"]
    assert sweep(fleet).heard == sweep(fleet, [], "second").heard == 5
    assert fleet.fleets.ask("other", "other-1", fleet.now) is None

    fleet.fleets.end("job")
    fleet.device(name).forget_all_but(fleet.fleets.jobs_of(FLEET))
    assert fleet.journals[name].select("SELECT job FROM checkpoints") == [("second",)]
    assert len(list((fleet.root / "coordinator/sweeps").iterdir())) == 1
    del fleet.jobs["job"], fleet.jobs["second"]
    fleet.restart_coordinator()
    fleet.fleets.drop_ended()
    assert not list((fleet.root / "coordinator/sweeps").iterdir())


def test_a_device_repeats_its_reply_and_answers_no_other_question_under_that_number(start):
    fleet = start(5)
    name = min(fleet.enrolled)
    sweep(fleet)
    [(ask, reply)] = visit(fleet, [name])
    fleet.stop_device(name)
    assert to_bytes(fleet.device(name).answer(ask)) == to_bytes(reply)
    for other, why in (
        (replace(ask.sweep, analyst="another"), "cannot be asked anew"),
        (replace(ask.sweep, number=3, spec=replace(SPEC, l2=1.0)), "options are not those"),
    ):
        assert why in fleet.device(name).answer(replace(ask, sweep=other)).excuse.detail
    entries = list(Audit(fleet.journals[name]))
    sent = ["description", "masked reply", "masked reply", "refusal", "refusal"]
    assert [entry.sent for entry in entries] == sent
    assert (entries[1].analyst, entries[1].sites) == ("analyst", ("keeper0",))
    assert entries[1].options["fleet"] == FLEET


def test_an_unexpected_error_stays_on_the_device(start):
    fleet = start(5)
    name = min(fleet.enrolled)
    fleet.sources[name].describe_for = lambda _: float("Ada")
    [(_, reply)] = visit(fleet, [name])
    assert "ValueError" in reply.excuse.detail
    assert b"Ada" not in to_bytes(reply)


def test_the_sum_is_the_same_in_batches_of_any_size(start, monkeypatch):
    monkeypatch.setattr(replies, "_BATCH_BYTES", 700)
    fleet = start(7, EVERYONE)
    sweep(fleet)
    assert_sums_the_latest_pulls(fleet, sweep(fleet), fleet.enrolled)


@pytest.mark.parametrize(
    ("stored", "message"), [(b"\xc1", "damaged"), (to_bytes({"format": 2}), "later release")]
)
def test_a_stored_sweep_that_cannot_be_read_is_refused(start, stored, message):
    fleet = start(0)
    [path] = fleet.root.glob("coordinator/sweeps/*/sweeps.sqlite")
    with sqlite3.connect(path) as connection:
        connection.execute("UPDATE checkpoints SET data = ?", [stored])
    connection.close()
    with pytest.raises(SplitfitError, match=message):
        fleet.restart_coordinator()


def test_a_deadline_before_any_model_is_an_error_that_says_how_far_the_sweep_got(start):
    fleet = start(10)
    visit(fleet, sorted(fleet.enrolled)[:3])
    with pytest.raises(SplitfitError, match=r"deadline passed in sweep 1.*3 of the 8 needed"):
        asyncio.run(run(fleet.jobs["job"], fleet.pool, deadline=time.time()))
