"""The pool of keepers, with real keepers' daemons over TLS."""

import asyncio
import shutil
import subprocess
import sys
import threading
from contextlib import AsyncExitStack, asynccontextmanager

import numpy as np
import pytest
from msgspec.structs import replace

from keeping import seals_of, sweep_for, unmasked
from served import on_a_loop, until
from splitfit_agent.keeper.daemon import run_keeper
from splitfit_agent.keeper.keeper import Keeper
from splitfit_agent.masking.sealing import mask
from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.refusals import RefusedError
from splitfit_agent.policy import DEFAULT, Policy
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.fleet import keepers as pool
from splitfit_core.errors import InputError
from splitfit_core.fleet.seals import KeeperRefusalError, layout_of
from splitfit_core.job.sums import Layout, fixed128, fixed512
from splitfit_state.database import StorageError


class Running:
    def __init__(self, root, coordinator, devices):
        self.root, self.coordinator, self.devices = root, coordinator, devices
        self.pool, self.tasks = coordinator.keepers, {}

    def connected(self):
        return {key.keeper for key in self.pool.keys()}  # noqa: SIM118

    async def start(self, names, policy=DEFAULT):
        for name in names:
            new = not (self.root / name).exists()
            token = self.coordinator.authority.invite(name, "agent") if new else None
            daemon = run_keeper(self.root / name, token=token, policy=policy)
            self.tasks[name] = asyncio.create_task(daemon)
        await until(lambda: self.connected().issuperset(names))

    async def stop(self, names):
        for name in names:
            self.tasks[name].cancel()
            await asyncio.wait([self.tasks.pop(name)])
        await until(lambda: self.connected().isdisjoint(names))

    def replies(self, sweep):
        layout = layout_of(sweep)
        ones = layout.pack({field.name: np.ones(field.shape) for field in layout.fields}, 5)
        return [mask(sweep, ones, True, device, DEFAULT) for device in self.devices]

    async def open(self, sweep, replied):
        return unmasked(sweep, replied, await self.pool.open(sweep, seals_of(replied)))


@asynccontextmanager
async def running(root, names):
    async with AsyncExitStack() as stack:
        hub = await stack.enter_async_context(running_coordinator(root / "hub", "127.0.0.1:0"))
        token = hub.authority.invite_fleet("cars")
        devices = [await Identity.join(token, root / f"car {n}", "agent") for n in range(5)]
        run = Running(root, hub, devices)
        stack.push_async_callback(lambda: run.stop(list(run.tasks)))
        await run.start(names)
        yield run


@on_a_loop
async def test_long_requests_answers_and_lists_of_seals_travel_in_parts(tmp_path):
    async with running(tmp_path, "abc") as run:
        layout = Layout((fixed128("pull", 20_000, scale=1.0), fixed512("loss")))
        sweep = sweep_for(run.pool.keys(), z=np.arange(40_000), layout=layout)
        replied = run.replies(sweep)
        bad = [replace(replied[0][1], device=f"cars-{n}", boxes=()) for n in range(2500)]
        refused = await run.pool.check(sweep, seals_of(replied) + bad)
        assert refused == {each.device for each in bad}
        assert ((await run.open(sweep, replied))["pull"] == 5).all()
        assert run.coordinator.authority.keepers() == dict.fromkeys("abc", False)


@on_a_loop
async def test_any_two_keepers_are_enough_and_one_is_waited_for(tmp_path):
    async with running(tmp_path, "abc") as run:
        sweep = sweep_for(run.pool.keys())
        replied = run.replies(sweep)
        await run.stop("a")
        assert (await run.open(sweep, replied))["loss"] == 5
        await run.stop("b")
        with pytest.raises(pool.KeepersAwayError, match='"a", "b"'):
            await run.open(sweep, replied)
        await run.start("a")
        assert (await run.open(sweep, replied))["loss"] == 5
        with pytest.raises(KeeperRefusalError, match=r'keeper "a": .* keeper "c": .* is over'):
            await run.open(sweep, run.replies(sweep))


@on_a_loop
async def test_one_keeper_that_refuses_stops_nothing_and_two_say_why(tmp_path):
    async with running(tmp_path, "ab") as run:
        await run.start("c", Policy(analysts=frozenset({"bob"}), min_sites=6))
        sweep = sweep_for(run.pool.keys())
        replied = run.replies(sweep)
        assert run.pool.fewest(sweep) == 6
        assert (await run.open(sweep, replied))["loss"] == 5
        await run.stop("a")
        shutil.rmtree(tmp_path / "a")
        run.coordinator.authority.revoke("a")
        await run.start("a")
        with pytest.raises(KeeperRefusalError, match=r'lost the key.*"analysts"'):
            await run.open(sweep, replied)


@on_a_loop
async def test_a_keeper_that_hangs_holds_nothing_up_and_later_answers_in_step(
    tmp_path, monkeypatch
):
    release, real = threading.Event(), Keeper.open

    def slow_at_c(keeper, *question):
        assert keeper.key.keeper != "c" or release.wait(60)
        return real(keeper, *question)

    monkeypatch.setattr(Keeper, "open", slow_at_c)
    monkeypatch.setattr(pool, "_GRACE_SECONDS", 0.01)
    async with running(tmp_path, "abc") as run:
        keys = run.pool.keys()
        for number in (2, 3, 4):
            if number == 4:
                release.set()
                await run.stop("a")
            sweep = sweep_for(keys, number)
            assert (await run.open(sweep, run.replies(sweep)))["loss"] == 5


@on_a_loop
async def test_a_keeper_with_a_full_disk_is_away_and_has_not_refused(tmp_path, monkeypatch):
    def full(*_):
        raise StorageError("the disk is full.")

    async with running(tmp_path, "a") as run:
        sweep = sweep_for(run.pool.keys())
        replied = run.replies(sweep)
        with monkeypatch.context() as patch:
            patch.setattr("splitfit_agent.keeper.memory.Memory.remember", full)
            with pytest.raises(pool.KeepersAwayError):
                await run.open(sweep, replied)
        await until(run.connected)
        assert (await run.open(sweep, replied))["loss"] == 5


@on_a_loop
async def test_neither_a_device_nor_a_revoked_member_can_be_a_keeper(tmp_path):
    async with running(tmp_path, "a") as run:
        token = run.coordinator.authority.invite_fleet("vans")
        for folder, given in ((tmp_path / "car 0", None), (tmp_path / "van", token)):
            with pytest.raises(InputError, match="cannot be a keeper"):
                await run_keeper(folder, token=given)
        run.coordinator.authority.revoke("a")
        with pytest.raises(RefusedError):
            await run.tasks["a"]
        await until(lambda: not run.connected())


def test_a_keeper_loads_no_library_for_data():
    program = (
        "import sys, splitfit_agent.keeper.daemon; print({'torch', 'polars'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
