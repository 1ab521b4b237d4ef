"""Fleets from Python and the command line, with every party in this process, over real TLS."""

import asyncio
import itertools
import shutil
import time
from contextlib import suppress

import grpc
import numpy as np
import pytest
from msgspec.structs import replace

import splitfit as library
from meters import fleet_of
from served import on_a_loop, until
from splitfit_agent.daemon import device as device_daemon
from splitfit_agent.device import client
from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.refusals import RefusedError
from splitfit_coordinator.daemon.check_in_service import _Room
from splitfit_coordinator.fleet import attendance
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.spec import FitSpec
from splitfit_proto.messages.check_in_pb2 import DeviceHello, Excuse, FromDevice
from splitfit_proto.messages.keeping_pb2 import Seals
from splitfit_proto.services.check_in_pb2_grpc import DevicesStub
from splitfit_proto.transport import limits

SPEC = FitSpec(target="ill", loss="logistic", method="fleet", fleet="meters", coverage=1)
FIT = "fit", "--fleet", "meters", "--target", "ill", "--loss", "logistic"


@on_a_loop
async def test_python_fits_on_devices_that_stay_beside_a_keeper_with_data(
    tmp_path, judge, monkeypatch
):
    for pace in ("_IDLE", "_AT_WORK"):
        monkeypatch.setattr(attendance, pace, getattr(attendance, pace)._replace(shortest=0.1))
    async with fleet_of(tmp_path, keeper=False) as meters:
        await meters.add_keeper(meters.files[0], policy={"min_sites": 1, "allow_unmasked": True})
        for device, file in enumerate(meters.files):
            meters.serve(f"d{device}", file)

        def fit(**where):
            with library.connect(meters.hub) as analyst:
                return library.fit(analyst, "ill", loss="logistic", **where)

        rounds = []
        model = await asyncio.to_thread(fit, fleet="meters", coverage=1, on_progress=rounds.append)
        judge(model, meters.files, 1e-4)
        assert rounds == list(model.history)
        # An ordinary job gets the keeper's file, and no device's.
        await until(lambda: meters.coordinator.server.hub.sites)
        assert list((await asyncio.to_thread(fit)).fit.site_names) == ["keeper"]


@on_a_loop
async def test_two_jobs_share_check_ins_and_resume_with_the_coordinator(tmp_path, judge):
    async with fleet_of(tmp_path) as meters:
        first, second = [(await meters.ask("submit", SPEC)).id for _ in range(2)]
        await meters.wake_until(first, sweep=4)
        await meters.running.aclose()
        await meters.start()
        for job in (first, second):
            status = await meters.wake_until(job)
            assert (status.stage, status.fleet, status.sites) == ("done", "meters", 5)
            judge(await meters.ask("result", job), meters.files, 1e-4)


@on_a_loop
async def test_a_reply_of_several_chunks_arrives_whole(tmp_path):
    random, names = np.random.default_rng(0), [f"x{n}" for n in range(130)]
    x = random.normal(size=(5, 60, len(names)))
    y = x[..., 0] + random.normal(size=x.shape[:2])
    assert 16 * len(names) * (len(names) + 1) / 2 > limits.CHUNK_BYTES
    async with fleet_of(tmp_path) as meters:
        for file, rows in zip(meters.files, np.dstack([x, y]), strict=True):
            np.savetxt(file, rows, delimiter=",", header=",".join([*names, "ill"]), comments="")
        job = (await meters.ask("submit", replace(SPEC, loss="squared"))).id
        await meters.wake_until(job)
        model = await meters.ask("result", job)
    pooled = np.linalg.lstsq(np.column_stack([np.ones(y.size), np.vstack(x)]), y.ravel())[0]
    np.testing.assert_allclose([model.intercept, *model.coefficients.values()], pooled, atol=1e-7)


@on_a_loop
async def test_the_deadline_is_the_whole_jobs_and_leaves_the_best_model(
    tmp_path, splitfit, monkeypatch
):
    async with fleet_of(tmp_path) as meters:
        early = await asyncio.to_thread(splitfit, *FIT, "--state", meters.hub, "--deadline", "0.2s")
        assert early.status == 1
        assert "deadline passed in sweep 1, before there was any model" in early.err

        job = (await meters.ask("submit", SPEC, deadline=1000)).id
        await meters.wake_until(job, sweep=5)
        await meters.running.aclose()
        monkeypatch.setattr(time, "time", lambda now=time.time: now() + 1000)
        await meters.start()
        late = await asyncio.to_thread(splitfit, "result", job, "--wait", "--state", meters.hub)
        assert late.status == 3
        assert "The deadline passed in sweep 5" in late.err
        assert "coefficient" in late.out


@on_a_loop
async def test_a_job_needs_a_keeper_and_waits_a_moment_for_one(tmp_path, splitfit):
    async with fleet_of(tmp_path, devices=0, keeper=False) as meters:
        refused = await asyncio.to_thread(splitfit, *FIT, "--state", meters.hub)
        assert refused.status == 2
        assert "splitfit agent --keeper --join TOKEN" in refused.err
        with pytest.raises(InputError, match='did you mean "meters"'):
            await meters.ask("submit", replace(SPEC, fleet="metres"))
        assert await meters.ask("jobs") == []

        token = meters.coordinator.authority.invite("keeper", "agent")
        keepers, waiting = meters.coordinator.keepers, asyncio.Event()
        keepers.arrival = lambda seconds, wait=keepers.arrival: waiting.set() or wait(seconds)
        submitting = asyncio.create_task(meters.ask("submit", SPEC))
        await waiting.wait()
        meters.serve("keeper", token=token, keeper=True)
        assert not (await submitting).ended
        with pytest.raises(InputError, match="--sites cannot go with --fleet"):
            await meters.ask("submit", SPEC, ["keeper"])


@on_a_loop
async def test_a_job_that_is_cancelled_or_has_lost_its_sweeps_leaves_nothing(tmp_path, splitfit):
    async with fleet_of(tmp_path) as meters:
        cancelled, lost = [(await meters.ask("submit", SPEC)).id for _ in range(2)]
        await meters.wake_until(lost, sweep=3)
        listed = (await asyncio.to_thread(splitfit, "jobs", "--state", meters.hub)).out
        assert listed.count('on fleet "meters"') == listed.count(" answers") == 2
        assert (await meters.ask("cancel", cancelled)).stage == "cancelled"
        assert len(list((meters.hub / "sweeps").iterdir())) == 1

        await meters.running.aclose()
        shutil.rmtree(meters.hub / "sweeps")
        await meters.start()
        with pytest.raises(SplitfitError, match=r"has lost what it kept .* submit the job again"):
            await meters.ask("result", lost)
        assert not list((meters.hub / "sweeps").iterdir())


@on_a_loop
async def test_devices_that_cannot_answer_are_left_out_and_fail_nothing(tmp_path, judge):
    wrong = [
        FromDevice(seals=Seals(device="nobody")),
        FromDevice(excuse=Excuse(reason="a reason of its own")),
        FromDevice(hello=DeviceHello()),
    ]
    async with fleet_of(tmp_path, devices=8) as meters:
        job = (await meters.ask("submit", SPEC)).id
        meters.files[5].unlink()
        garbled, replies = Identity.load(tmp_path / "d6"), itertools.cycle(wrong)

        def mistyped():
            raise InputError("the policy has a mistake.")

        def garble(_):
            # Seals must be followed by chunks.
            return [reply := next(replies), *wrong[2:] * reply.HasField("seals")]

        while not (await meters.coordinator.jobs.status(job)).ended:
            for device in range(6):
                await meters.check_in(device)
            with suppress(grpc.aio.AioRpcError):
                await client.check_in(tmp_path / "d6", garbled, garble, stays=False)
            with suppress(InputError):
                await device_daemon.run_device(tmp_path / "d7", mistyped, once=True)
        model = await meters.ask("result", job)
        judge(model, meters.files[:5], 1e-4)
        assert sum(model.fit.fleet.left_out.values()) == 3

        await meters.ask("submit", SPEC)
        with pytest.raises(InputError, match="the policy has a mistake"):
            await device_daemon.run_device(tmp_path / "d7", mistyped, once=True)


@on_a_loop
async def test_check_ins_in_hand_are_bounded_and_one_to_a_device(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CHECK_INS", 1)
    monkeypatch.setattr(device_daemon, "_PATIENCE_IF_BUSY_SECONDS", 0)
    async with (
        fleet_of(tmp_path, devices=2, keeper=False) as meters,
        Identity.load(tmp_path / "d0").channel() as channel,
    ):
        stalled = DevicesStub(channel).CheckIn()
        await stalled.initial_metadata()
        with pytest.raises(SplitfitError, match="MAX_CHECK_INS"):
            await meters.check_in(1)
        await meters.check_in(0)
        assert "under this one's name" in await stalled.details()
        await meters.check_in(1)


@on_a_loop
async def test_replies_wait_for_room_and_one_too_large_goes_alone():
    room, inside, most = _Room(10), [], []

    async def upload(size):
        async with room.taking(size):
            inside.append(size)
            most.append(list(inside))
            await asyncio.sleep(0)
            inside.remove(size)

    await asyncio.gather(*map(upload, [4, 4, 4, 25, 1]))
    assert most == [[4], [4, 4], [4], [25], [1]]


@on_a_loop
async def test_only_a_device_in_good_standing_checks_in(tmp_path, monkeypatch):
    monkeypatch.setattr(device_daemon, "_PATIENCE_SECONDS", 0)
    async with fleet_of(tmp_path, devices=2) as meters:
        with pytest.raises(grpc.aio.AioRpcError, match="only a device may"):
            await client.check_in(tmp_path, Identity.load(tmp_path / "keeper"), list, stays=False)
        meters.coordinator.authority.revoke(Identity.load(tmp_path / "d0").name)
        with pytest.raises(RefusedError, match="revoked"):
            await meters.check_in(0)
        await meters.running.aclose()
        with pytest.raises(SplitfitError, match="cannot reach the coordinator"):
            await meters.check_in(1)


@on_a_loop
async def test_options_that_do_not_suit_the_token_are_refused_before_it_is_spent(
    tmp_path, splitfit, monkeypatch
):
    monkeypatch.setattr("splitfit.cli.running.agents.start_logging", lambda *_, **__: None)
    async with fleet_of(tmp_path, devices=1, keeper=False) as meters:
        ordinary, fleet = meters.coordinator.authority.invite("north", "agent"), meters.token
        (tmp_path / "typo.toml").write_text("min_rowz = 3")
        for token, flags, why in [
            (ordinary, "d0.csv --once", "--once is for a fleet's devices"),
            (ordinary, "--keeper --once", "a keeper must stay connected"),
            (fleet, "--keeper", "cannot be a keeper"),
            (fleet, "--once --install a=absent:c", "cannot install"),
            (fleet, "d9.csv --once", 'cannot read "d9.csv"'),
            (fleet, "d0.csv --once --policy typo.toml", "min_rowz"),
            (fleet, "--keeper --check", "cannot be a keeper"),
            (fleet, "--whoami", "is not enrolled"),
        ]:
            command = "agent", *flags.split(), "--state", "new", "--join", token
            refused = await asyncio.to_thread(splitfit, *command)
            assert (refused.status, why in refused.err) == (2, True), refused.err
        assert not (tmp_path / "new" / "identity.json").exists()

        for state in ("new", "d0"):
            command = "agent", "d0.csv", "--check", "--state", state, "--join", fleet
            assert (await asyncio.to_thread(splitfit, *command)).status == 0


@pytest.mark.parametrize(
    "flags",
    ["a.csv", "--sites a", "--min-sites 2", "--grace 1s", "--no-mask", "--engine dask", "--fleet="],
)
def test_options_that_mean_nothing_on_a_fleet_are_refused(splitfit, flags):
    refused = splitfit(*FIT, *flags.split())
    assert refused.status == 2
    assert flags.split()[0].replace("a.csv", "FILE").rstrip("=") in refused.err
    assert "not enrolled" not in refused.err


def test_python_refuses_a_fleet_with_data_that_is_here():
    with pytest.raises(InputError, match="through a connection"):
        library.fit([{"a": [1, 2], "ill": [0, 1]}], "ill", fleet="meters")


@pytest.mark.long
@on_a_loop
async def test_devices_and_their_keeper_go_through_a_change_of_ca_in_mid_job(tmp_path, judge):
    async with fleet_of(tmp_path) as meters:
        authority = meters.coordinator.authority

        async def finish(job):
            assert (await meters.wake_until(job)).stage == "done"
            judge(await meters.ask("result", job), meters.files, 1e-4)

        job = (await meters.ask("submit", SPEC)).id
        await meters.wake_until(job, sweep=2)
        authority.succession.begin()
        await finish(job)
        authority.fleets.stop_tokens("meters")
        await until(lambda: not authority.succession.waiting())
        authority.succession.retire()
        keys = meters.coordinator.keepers.keys
        await until(lambda: Identity.load(tmp_path / "keeper").ca == authority.ca and keys())
        await finish((await meters.ask("submit", SPEC)).id)
