"""The server and real clients, over loopback sockets."""

import asyncio
import logging
import threading
import time
from contextlib import asynccontextmanager

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from scripted import EchoSite, echo_job
from served import on_a_loop, promptly, serving, until
from splitfit_coordinator.daemon.server import Server
from splitfit_core.errors import InputError, SplitfitError
from splitfit_proto.messages.stream_pb2 import Chunk, FromSite
from splitfit_proto.services.stream_pb2_grpc import SitesStub
from splitfit_proto.transport import channels


@asynccontextmanager
async def bare_stream(served, site):
    async with (await served.member(site)).channel() as channel:
        yield SitesStub(channel).Attend()


def start(served, job, keep=lambda outcome: None):
    return asyncio.create_task(served.hub.run(job, keep))


class Gate:
    """Holds a worker thread until it is opened."""

    def __init__(self):
        self.reached, self.opened = threading.Event(), threading.Event()

    def __call__(self):
        self.reached.set()
        assert self.opened.wait(60)


@on_a_loop
async def test_requests_and_replies_over_4_mb_are_summed_exactly_and_then_freed():
    size, sites = 600_000, [EchoSite("a", 1), EchoSite("ü\n/ b", -3)]
    async with serving() as served, served.attending(*sites) as records:
        model = await start(served, echo_job(size, ("a", "ü\n/ b"), rounds=2))
        for sums in model:
            np.testing.assert_array_equal(sums["echo"], -2 * np.arange(size))
        await until(lambda: not any(records.values()))
    assert [site.forgotten for site in sites] == [["job"], ["job"]]


@on_a_loop
async def test_a_slow_site_and_a_slow_advance_hold_up_no_other_job():
    computing, advancing = Gate(), Gate()
    a = EchoSite("a", before_answer=lambda request: request.job == "slow site" and computing())
    async with serving() as served, served.attending(a, EchoSite("b")):
        slow = [
            start(served, echo_job(id="slow site")),
            start(served, echo_job(id="slow advance", before_advance=advancing)),
        ]
        await until(lambda: computing.reached.is_set() and advancing.reached.is_set())
        assert len(await start(served, echo_job(rounds=5))) == 5
        await until(lambda: served.hub.waiting_for("slow site") == ("a",))
        computing.opened.set()
        advancing.opened.set()
        assert [model[0]["count"] for model in await asyncio.gather(*slow)] == [2, 2]


@on_a_loop
async def test_a_site_that_reads_nothing_holds_up_nobody_and_can_be_replaced():
    async with (
        serving() as served,
        bare_stream(served, "a"),
        served.attending(EchoSite("b")),
    ):
        await until(lambda: served.hub.sites == ["a", "b"])
        job = start(served, echo_job(2_000_000))
        await start(served, echo_job(sites=("b",), id="other"))
        await until(lambda: served.hub.waiting_for("job") == ("a",))
        async with served.attending(EchoSite("a")):
            assert (await job)[0]["count"] == 2


@on_a_loop
async def test_a_new_stream_replaces_the_old_and_its_half_reply_is_void():
    async with serving() as served, bare_stream(served, "a") as old:
        assert (await old.read()).HasField("welcome")
        job = start(served, echo_job(sites=("a",)))
        await old.read()
        half = Chunk(total=112, data=b"\x01" * 64)
        await old.write(FromSite(job="job", round=2, attempt=1, reply=half))
        # A stream is read in order, so once this refusal lands the half is in the total.
        marker = start(served, echo_job(sites=("a",), id="marker"))
        await old.read()
        await old.write(FromSite(job="marker", round=2, attempt=1, refusal={"bad_input": True}))
        with pytest.raises(InputError, match='site "a"'):
            await marker

        attempts = []
        new = EchoSite("a", before_answer=lambda request: attempts.append(request.attempt))
        async with served.attending(new):
            [sums] = await job
        assert (sums["count"], list(sums["echo"]), attempts) == (1, [0, 1, 2], [2])
        with pytest.raises(grpc.aio.AioRpcError, match="another agent"):
            [await old.read() for _ in range(2)]


@on_a_loop
async def test_agents_return_to_a_restarted_coordinator_and_move_once_a_round():
    gate, kept = Gate(), []
    site = EchoSite("a", before_answer=lambda request: request.round == 3 and gate())
    async with serving() as served, served.attending(site) as records:
        jobs = [
            start(served, echo_job(sites=("a",), rounds=3), kept.append),
            start(served, echo_job(sites=("a", "absent"), id="not resumed")),
        ]
        await until(lambda: gate.reached.is_set() and "not resumed" in records["a"])
        await served.server.stop()
        for job in jobs:
            job.cancel()
        gate.opened.set()

        await served.start_again(lambda server: jobs.append(start(server, kept[-1])))
        assert len(await jobs[-1]) == 3
        await until(lambda: not records["a"])
    assert [round for job, round in site.moves if job == "job"] == [2, 3, 4]


@on_a_loop
async def test_a_cancelled_job_is_freed_at_its_sites():
    async with serving() as served, served.attending(EchoSite("a")) as records:
        job = start(served, echo_job())
        await until(lambda: records["a"] and served.hub.waiting_for("job") == ("b",))
        job.cancel()
        await until(lambda: not records["a"])
        assert served.hub.sites == ["a"]


@on_a_loop
async def test_a_second_coordinator_on_the_same_port_refuses():
    async with serving() as served:
        with pytest.raises(SplitfitError, match="cannot listen"):
            await Server(served.authority).start(served.address, "elsewhere.invalid")
        assert served.authority.address == served.address


@pytest.mark.parametrize(
    ("listen", "advertise", "expected"),
    [
        ("127.0.0.1:0", None, "127.0.0.1:{port}"),
        ("127.0.0.1:0", "fits.invalid", "fits.invalid:{port}"),
        ("127.0.0.1:0", "[::1]", "[::1]:{port}"),
        ("127.0.0.1:0", "fits.invalid:443", "fits.invalid:443"),
    ],
)
@on_a_loop
async def test_tokens_carry_the_address_that_others_dial(listen, advertise, expected):
    async with serving(listen=listen, advertise=advertise) as served:
        assert served.authority.address == expected.format(port=served.address.split(":")[1])


@pytest.mark.parametrize(
    ("listen", "advertise"),
    [("7000", None), ("127.0.0.1:70000", None), ("127.0.0.1:0", "https://fits.invalid")],
)
@on_a_loop
async def test_a_malformed_address_is_bad_input(listen, advertise):
    with pytest.raises(InputError, match="is not HOST:PORT"):
        async with serving(listen=listen, advertise=advertise):
            pass


@on_a_loop
async def test_health_checks_share_the_port():
    async with serving() as served, (await served.member("a")).channel() as channel:
        answer = await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        assert answer.status == health_pb2.HealthCheckResponse.SERVING


@on_a_loop
async def test_a_check_leaves_the_running_agents_stream_alone():
    async with serving() as served, bare_stream(served, "a") as stream:
        await stream.read()
        await (await served.member("a")).check()
        job = start(served, echo_job(sites=("a",)))
        assert (await stream.read()).HasField("request")
        job.cancel()
        await served.server.stop()
        with pytest.raises(
            SplitfitError, match=f"cannot reach the coordinator at {served.address}"
        ):
            await (await served.member("a")).check()


@on_a_loop
async def test_a_computation_that_outlasts_many_pings_keeps_its_stream(monkeypatch, caplog):
    monkeypatch.setattr(channels, "_PING_EVERY_MS", 200)
    monkeypatch.setattr(channels, "_PING_TIMEOUT_MS", 1000)
    caplog.set_level(logging.INFO)

    def compute(request):
        done = time.monotonic() + 2.5
        while time.monotonic() < done:
            sum(range(10_000))

    async with serving() as served, served.attending(EchoSite("a", before_answer=compute)):
        assert (await start(served, echo_job(sites=("a",))))[0]["count"] == 1
        assert caplog.text.count("connected to") == 1


@on_a_loop
async def test_an_agent_logs_an_absence_once_and_is_back_within_seconds(monkeypatch, caplog):
    # However long the absence, the wait has reached its cap. A lower cap only gets there sooner.
    monkeypatch.setattr("splitfit_agent.membership.staying.MAX_BACKOFF_SECONDS", 0.1)
    caplog.set_level(logging.DEBUG, "splitfit_agent.membership.staying")
    async with serving() as served, served.attending(EchoSite("a")):
        await until(lambda: "connected to" in caplog.text)
        await served.server.stop()
        await until(lambda: caplog.text.count("cannot reach") >= 10)
        await served.start_again()
        await promptly(until(lambda: served.hub.sites == ["a"]), 3)
    assert [record.levelname for record in caplog.records].count("WARNING") == 1
