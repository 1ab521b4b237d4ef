"""Who is live, whose replies a sum holds, and when a device is told to come back."""

import itertools
import random
from contextlib import closing

import pytest

from splitfit_coordinator.fleet.attendance import Attendance
from splitfit_coordinator.fleet.closing import Offer, choose_set, turnout
from splitfit_coordinator.fleet.presence import Presence

SIXTEEN = [f"d{n:02}" for n in range(16)]


def go_round(presence, devices, start, pace, times):
    """Gives the time at the end."""
    for at, device in enumerate(devices * times, 1):
        presence.arrive(device, start + at * pace)
    return start + pace * times * len(devices)


def test_a_device_has_gone_after_five_of_its_own_intervals():
    presence, every = Presence(), {"quick": 1, "slow": 100, "a": 1, "b": 1}
    gone = {}
    for now in range(1200):
        for device, interval in every.items():
            if now % interval == 0 and (now <= 500 or device in "ab"):
                presence.arrive(device, now)
        for device in every.keys() - presence.live(every, now):
            if now > 100:  # Until it first comes back, nothing shows that one of them is slow.
                gone.setdefault(device, now - 500)
    assert gone.keys() == {"quick", "slow"}
    assert 5 < gone["quick"] <= 7
    assert 500 < gone["slow"] <= 600


@pytest.mark.parametrize("idle_rounds", [1, 2, 10])
def test_a_loop_that_slows_forty_times_when_there_is_work_loses_nobody(idle_rounds):
    presence = Presence()
    now = go_round(presence, SIXTEEN, 0, 0.3, idle_rounds)
    for device in SIXTEEN * 3:
        now = go_round(presence, [device], now, 12.0, 1)
        assert len(presence.live(SIXTEEN, now)) == 16
    now = go_round(presence, SIXTEEN[2:], now, 12.0, 7)
    assert presence.live(SIXTEEN, now) == set(SIXTEEN[2:])


def test_a_device_that_came_once_or_never_is_awaited_as_a_slow_one_and_then_given_up():
    presence, enrolled = Presence(), [*SIXTEEN, "never"]
    now = go_round(presence, SIXTEEN, 0, 1.0, 1)
    presence.live(enrolled, now)
    now = go_round(presence, SIXTEEN[1:], now, 1.0, 3)
    assert len(presence.live(enrolled, now)) == 17
    now = go_round(presence, SIXTEEN[1:], now, 1.0, 5)
    assert presence.live(enrolled, now) == set(SIXTEEN[1:])


def test_one_device_that_retries_in_a_burst_sets_nobodys_pace():
    presence = Presence()
    now = go_round(presence, SIXTEEN, 0, 60.0, 3)
    now = go_round(presence, ["d00"], now, 0.1, 3)
    now = go_round(presence, SIXTEEN[1:], now, 60.0, 4)
    assert len(presence.live(SIXTEEN, now)) == 16


def test_an_outage_loses_nobody_and_does_not_make_those_who_then_leave_awaited_for_weeks():
    presence, week = Presence(), 7 * 24 * 3600
    now = go_round(presence, SIXTEEN, 0, 1.0, 6) + week
    assert len(presence.live(SIXTEEN, now)) == 16
    assert presence.shown_live(SIXTEEN, now) == set()
    now = go_round(presence, SIXTEEN, now, 1.0, 1)
    now = go_round(presence, SIXTEEN[8:], now, 2.0, 8)
    assert presence.live(SIXTEEN, now) == set(SIXTEEN[8:])


def test_the_few_slow_devices_that_are_left_do_not_wait_long_for_many_quick_ones():
    presence, quick, slow = Presence(), [f"q{n}" for n in range(100)], SIXTEEN[:6]
    now = 0.0
    for _ in range(3):
        now = go_round(presence, slow, go_round(presence, quick, now, 0.01, 20), 0.01, 1)
    now = go_round(presence, quick, now, 0.01, 6)
    now = go_round(presence, slow, now, 3.0, 25)
    assert presence.live(quick + slow, now) == set(slow)


def test_devices_that_wake_at_random_a_hundred_times_apart_are_seldom_taken_for_gone():
    rng, presence, wakes = random.Random(0), Presence(), []
    names = [f"d{n}" for n in range(100)]
    for name in names:
        usual = 100 ** rng.random()
        times = itertools.accumulate(rng.expovariate(1 / usual) for _ in itertools.count())
        wakes += [(time, name) for time in itertools.takewhile(lambda time: time < 600, times)]
    counts = []
    for at, (now, name) in enumerate(sorted(wakes)):
        presence.arrive(name, now)
        if at % 50 == 0:
            counts.append(len(presence.live(names, now)))
    assert min(counts) >= 85
    assert sum(counts) / len(counts) >= 97


def test_habits_and_models_outlast_a_restart_and_downtime_is_nobodys_silence(tmp_path):
    def opened(now):
        return closing(Attendance(tmp_path, lambda _: set(SIXTEEN), now))

    def visit(attendance, devices, start):
        for at, device in enumerate(devices):
            attendance.arrive("f", device, start + at, "m" * (device < "d04"), stays=False)
            attendance.leave("f", device, start + at, at_work=False)
        return start + len(devices)

    with opened(1000.0) as attendance:
        visit(attendance, SIXTEEN * 4, 1000.0)
    with opened(1e6) as attendance:
        assert attendance.listing("f", 1e6)["d03"][1].model == "m"
        # One finds its way back at once, and the others are still backing off.
        now = visit(attendance, ["d00"] * 50, 1e6)
        assert len(attendance.roll("f", now).live) == 16
        now = visit(attendance, ["d00"] * 50, now)
        assert attendance.roll("f", now).live == {"d00"}


def test_another_process_sees_at_once_that_a_device_has_a_new_model(tmp_path):
    with closing(Attendance(tmp_path, lambda _: {"d"}, 0.0)) as attendance:
        attendance.arrive("f", "d", 0.0, "new", stays=False)
        with closing(Attendance(tmp_path, lambda _: {"d"}, 0.0)) as reader:
            assert reader.listing("f", 0.0)["d"][1].model == "new"


def test_a_larger_fleet_is_told_to_wait_longer_with_jitter_and_less_while_there_is_work(tmp_path):
    with closing(Attendance(tmp_path, lambda _: set(), 0.0)) as attendance:
        few = attendance.leave("f", "first", 0.0, at_work=False)
        for n in range(2000):
            attendance.arrive("f", str(n), 0.0, "", stays=True)
        idle, busy = (
            [attendance.leave("f", str(n), 0.0, at_work) for n in range(200)]
            for at_work in (False, True)
        )
    assert few < min(busy) < max(busy) < min(idle)
    assert max(idle) > 1.4 * min(idle)


def test_coverage_is_of_the_live_devices_that_can_answer():
    live = set(SIXTEEN[:12])
    assert turnout(0.7, live, SIXTEEN[:7], not_awaited=SIXTEEN[10:12]).enough
    assert not turnout(0.7, live, SIXTEEN[:7]).enough
    assert turnout(1.0, live, SIXTEEN[1:]).awaited == {"d00"}


def test_the_chosen_set_is_the_largest_that_breaks_no_limit():
    def allowed(offers):
        new = [each for each in offers if each.whole]
        return all(each.fewest <= len(group) for group in (offers, new) for each in group)

    rng = random.Random(0)
    for _ in range(100):
        offers = {
            name: Offer(rng.random() < 0.6, rng.choice([5, 5, 5, 6, 9])) for name in SIXTEEN[:9]
        }
        chosen = choose_set(offers, fresh=False)
        subsets = (each for n in range(10) for each in itertools.combinations(offers.values(), n))
        assert allowed([offers[name] for name in chosen])
        assert len(chosen) == max(map(len, filter(allowed, subsets)))
