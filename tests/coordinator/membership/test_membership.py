"""What a certificate lets its holder do, and for how long."""

import asyncio
import json
import sys
import time
from types import SimpleNamespace

import grpc
import pytest
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from scripted import EchoSite, Opened, echo_job
from served import on_a_loop, promptly, serving, until
from splitfit_agent.daemon.client import Client
from splitfit_agent.daemon.protocol import SiteProtocol
from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.refusals import RefusedError, StrangerError
from splitfit_proto.messages.enrolment_pb2 import Caller
from splitfit_proto.services.enrolment_pb2_grpc import EnrolmentStub
from splitfit_proto.services.stream_pb2_grpc import SitesStub
from splitfit_proto.transport.certificates import SERVER_NAME, Holder, expiry, to_pem
from splitfit_proto.transport.channels import channel_options, dial
from splitfit_proto.transport.tokens import Token

HOUR = 3600
REVOKE = """
import pathlib, sys
from splitfit_coordinator.membership.authority import Authority
Authority(pathlib.Path(sys.argv[1])).revoke("a")
"""


def add_analysts_method(server):
    """It streams the caller's name, and then stays silent."""

    async def follow(request, context):
        yield (await server.caller(context, "analyst")).encode()
        await asyncio.Event().wait()

    methods = {"Follow": grpc.unary_stream_rpc_method_handler(follow)}
    server.grpc.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Test", methods)])


def follow(channel):
    return channel.unary_stream("/Test/Follow")(b"")


def run_agent(identity):
    return asyncio.create_task(
        Client(SiteProtocol(EchoSite(identity.name), Opened(), identity), identity).run()
    )


@on_a_loop
async def test_each_role_may_call_only_its_own_methods():
    async with (
        serving(add_analysts_method) as served,
        (await served.member("a")).channel() as agent,
        (await served.member("ann", "analyst")).channel() as analyst,
    ):
        assert await follow(analyst).read() == b"ann"
        assert await follow(agent).code() == grpc.StatusCode.PERMISSION_DENIED
        with pytest.raises(RefusedError, match='"ann" is an analyst, and only an agent'):
            await run_agent(await served.member("ann"))


@on_a_loop
async def test_a_tokens_guest_certificate_is_good_for_enrolment_only():
    async with serving() as served:
        text = served.authority.invite("a", "agent")
        await Identity.join(text, served.new_folder(), "agent")
        token = Token.from_text(text)
        async with dial(token.address, token.ca, token.guest, token.key) as channel:
            stub = EnrolmentStub(channel)
            for call in (SitesStub(channel).Attend(), stub.Renew(Caller()), stub.Check(Caller())):
                assert await call.code() == grpc.StatusCode.UNAUTHENTICATED


@on_a_loop
async def test_a_caller_without_a_certificate_gets_no_connection():
    async with serving() as served:
        options = [*channel_options(served.address), ("grpc.ssl_target_name_override", SERVER_NAME)]
        server_only = grpc.ssl_channel_credentials(to_pem(served.authority.ca))
        for channel in (
            grpc.aio.secure_channel(served.address, server_only, options),
            grpc.aio.insecure_channel(served.address, options),
        ):
            async with channel:
                assert await SitesStub(channel).Attend().code() == grpc.StatusCode.UNAVAILABLE


@on_a_loop
async def test_a_member_cannot_pose_as_the_server_even_under_the_servers_name():
    async with serving() as served:
        folder, victim = served.new_folder(), await served.member("a")
        poser = await Identity.join(served.authority.invite(SERVER_NAME, "agent"), folder, "agent")
        stored = json.loads((folder / "identity.json").read_text())
        pair = stored["key"].encode(), stored["certificate"].encode()
        server = grpc.aio.server()
        port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
        await server.start()
        victim.address = f"127.0.0.1:{port}"
        try:
            with pytest.raises(StrangerError):
                await victim.check()
        finally:
            await server.stop(None)
    purposes = poser.certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
    assert list(purposes) == [ExtendedKeyUsageOID.CLIENT_AUTH]


@on_a_loop
async def test_revoking_from_another_process_cuts_the_stream_and_stops_the_agent():
    async with serving() as served, served.attending(EchoSite("b")):
        identity = await served.member("a")
        agent = run_agent(identity)
        await until(lambda: served.hub.sites == ["a", "b"])
        folder = served.folder / "coordinator"
        revoking = await asyncio.create_subprocess_exec(sys.executable, "-c", REVOKE, folder)
        assert await revoking.wait() == 0
        with pytest.raises(RefusedError, match='"a" was revoked'):
            await promptly(agent, 2)
        assert served.hub.sites == ["b"]
        with pytest.raises(RefusedError, match='"a" was revoked'):
            await run_agent(identity)
        async with identity.channel() as channel:
            renewal = EnrolmentStub(channel).Renew(Caller())
            assert await renewal.code() == grpc.StatusCode.UNAUTHENTICATED


@on_a_loop
async def test_revoking_cuts_a_site_that_reads_nothing():
    async with serving() as served, (await served.member("a")).channel() as channel:
        stream = SitesStub(channel).Attend()
        await stream.read()
        job = asyncio.create_task(served.hub.run(echo_job(2_000_000, ("a",)), lambda state: None))
        await stream.read()
        served.authority.revoke("a")
        await promptly(until(lambda: not served.hub.sites), 2)
        job.cancel()


@on_a_loop
async def test_a_new_invitation_cuts_an_analysts_silent_stream():
    async with (
        serving(add_analysts_method) as served,
        (await served.member("ann", "analyst")).channel() as channel,
    ):
        call = follow(channel)
        await call.read()
        served.authority.invite("ann", "analyst", replace=True)
        assert await promptly(call.code(), 2) == grpc.StatusCode.UNAUTHENTICATED
        assert await follow(channel).code() == grpc.StatusCode.UNAUTHENTICATED


@pytest.fixture
def clock(monkeypatch):
    """The coordinator's clock, which is `ahead` of the members' by so many seconds."""
    clock = SimpleNamespace(ahead=0, time=lambda: time.time() + clock.ahead)
    for module in ("membership.authority", "membership.issuer", "daemon.server"):
        monkeypatch.setattr(f"splitfit_coordinator.{module}.time", clock)
    return clock


@on_a_loop
async def test_both_ends_renew_without_a_restart_and_an_idle_member_lapses(clock, caplog):
    caplog.set_level("INFO")
    # The server's first certificate has run out before anybody calls.
    clock.ahead = -9 * HOUR
    async with serving(member_lifetime=3 * HOUR, server_lifetime=2 * HOUR) as served:
        # This one falls due in two seconds, and lasts for two more hours.
        clock.ahead, folder = 2 - HOUR, served.new_folder()
        identity = await Identity.join(served.authority.invite("a", "agent"), folder, "agent")
        clock.ahead = -4 * HOUR
        idle = await served.member("idle")

        clock.ahead = 0
        first, agent = identity.certificate, run_agent(identity)
        await until(lambda: identity.certificate != first)
        clock.ahead = 2.5 * HOUR
        reloaded = Identity.load(folder)
        await reloaded.check()
        assert expiry(first) < clock.time() < expiry(reloaded.certificate)
        assert reloaded.certificate.public_key() == first.public_key()
        assert served.authority.admitted([Holder.of(first)]) == {Holder.of(first)}
        assert (served.hub.sites, caplog.text.count("connected to")) == (["a"], 1)
        with pytest.raises(RefusedError, match='"idle" expired on'):
            await run_agent(idle)
        assert agent.cancel()


@pytest.mark.parametrize("hours", [-14, 14])
@on_a_loop
async def test_a_coordinator_whose_clock_is_hours_out_is_trusted(clock, hours):
    clock.ahead = hours * HOUR
    async with serving() as served:
        await (await served.member("a")).check()
        assert served.authority.members()[0].state == "enrolled"


@on_a_loop
async def test_a_member_follows_a_coordinator_that_moved():
    async with serving() as served:
        token, folder = served.authority.invite("a", "agent"), served.new_folder()
        await Identity.join(token, folder, "agent")
        await served.server.stop()
        served.address = "127.0.0.1:0"
        await served.start_again()
        moved = served.authority.address.replace("127.0.0.1", "localhost")
        Identity.load(folder).move_to(moved)
        identity = await Identity.join(token, folder, "agent")
        await identity.check()
        assert identity.address == moved
