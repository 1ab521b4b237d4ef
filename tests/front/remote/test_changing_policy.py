import asyncio
import logging
from contextlib import closing

import pytest

import splitfit
from served import on_a_loop, until
from splitfit_agent.daemon.device import _Device
from splitfit_agent.policy import Policy
from splitfit_agent.storage import policy_file
from splitfit_agent.storage.policy_file import PolicyInForce
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.harness.offline_fleet import identity_of

ALONE = "min_sites = 1\nallow_unmasked = true\n"
DATA = {"x": list(range(30)), "y": [x * x % 17 for x in range(30)]}


@pytest.mark.parametrize("bad", ["min_rows = ", "min_rowz = 3", "", None])
def test_a_bad_file_leaves_the_old_policy_and_is_told_once(tmp_path, caplog, bad):
    file = tmp_path / "policy.toml"
    file.write_text("min_rows = 50")
    rules = PolicyInForce(Policy.read(file), file)
    file.unlink() if bad is None else file.write_text(bad)
    for _ in range(4):
        rules.look()
    assert rules.policy.min_rows == 50
    assert caplog.text.count("The old policy stays in force") == 1
    for text, expected in [("min_rows = 6", 50), ("min_rows = 60", 50), ("min_rows = 60", 60)]:
        file.write_text(text)
        rules.look()
        assert rules.policy.min_rows == expected


def test_a_device_takes_a_change_before_its_next_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(policy_file, "_LOOK_SECONDS", 0)
    file = tmp_path / "policy.toml"
    file.write_text("min_rows = 50")
    rules = PolicyInForce(Policy.read(file), file)
    with closing(
        _Device(tmp_path, identity_of("d", "device"), lambda: (None, rules), dict, "numpy")
    ) as device:
        first = device._worker_now()
        file.write_text("min_rows = ")
        assert device._worker_now() is first
        file.write_text("min_rows = 60")
        assert device._worker_now() is not first
    assert rules.policy.min_rows == 60


@on_a_loop
async def test_an_open_job_is_judged_by_the_new_policy(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(policy_file, "_LOOK_SECONDS", 0.01)
    caplog.set_level(logging.INFO, policy_file.__name__)
    file = tmp_path / "policy.toml"
    file.write_text(ALONE)
    async with running_coordinator(tmp_path / "hub", "127.0.0.1:0") as coordinator:
        token, loop = coordinator.authority.invite("a", "agent"), asyncio.get_running_loop()
        serving = splitfit.serve(tmp_path / "a", DATA, token=token, policy=file, device="numpy")
        agent = asyncio.create_task(serving)

        def tighten(state):
            if state.round == 3:
                file.write_text(ALONE + 'analysts = ["bob"]')
                taken = until(lambda: "was read again" in caplog.text)
                asyncio.run_coroutine_threadsafe(taken, loop).result()

        job = JobState("j", FitSpec(target="y"), ("a",), analyst="ann")
        with pytest.raises(InputError, match='"analysts"'):
            await coordinator.server.hub.run(job, tighten)
        agent.cancel()
        await asyncio.wait([agent])
