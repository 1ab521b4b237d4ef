"""The first of the crash schedules, and proof that they can fail."""

from msgspec.structs import replace

from splitfit_agent.device.pulls import DeviceRecord
from splitfit_coordinator.fleet.replies import ReplyStore
from splitfit_simulations.benchmarks.fleets.crashes import try_schedules


def test_each_pull_counts_exactly_once_whoever_is_killed():
    wrong, faults = try_schedules(range(12))
    assert wrong == {}
    for who in ("a device", "a keeper", "the coordinator"):
        assert faults[f"{who} is killed before a commit"] >= 5
        assert faults[f"{who} is killed after a commit"] >= 5
    assert faults["a device is restored from a copy"]
    assert faults["a sum overflows"]


def test_they_catch_a_device_that_takes_its_last_reply_for_counted(monkeypatch):
    monkeypatch.setattr(DeviceRecord, "pull_named_by", lambda record, _: record.pending)
    assert any("should be" in str(try_schedules(range(n, n + 1))[0]) for n in range(24))


def test_they_catch_a_coordinator_that_counts_in_two_commits(monkeypatch):
    commit = ReplyStore.commit

    def early(store, state):
        if state.stage == "opened":
            with commit(store, replace(state, stage="named")):
                pass
        return commit(store, state)

    monkeypatch.setattr(ReplyStore, "commit", early)
    assert any("should be" in str(try_schedules(range(n, n + 1))[0]) for n in range(24))
