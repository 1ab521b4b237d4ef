"""Many devices enrol with one token, over real TLS."""

import asyncio
import shutil
import time
from contextlib import closing

import grpc
import pytest

from served import on_a_loop, serving
from splitfit_agent.membership import identity as stored
from splitfit_agent.membership import joining
from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.refusals import RefusedError
from splitfit_coordinator.jobs.sites import choose, site_statuses
from splitfit_coordinator.membership.authority import Authority, NotAdmittedError
from splitfit_core.errors import InputError, SplitfitError
from splitfit_proto.transport import limits
from splitfit_proto.transport.certificates import Holder, new_key
from splitfit_proto.transport.tokens import Token


@pytest.fixture
def authority(tmp_path):
    with closing(Authority(tmp_path)) as opened:
        opened.advertise("127.0.0.1:1")
        yield opened


def join(served, token, folder=None):
    return Identity.join(token, folder or served.new_folder(), "agent")


def enrolled(authority, token):
    return Holder.of(authority.enrol(Token.from_text(token).holder, new_key().public_key()))


@on_a_loop
async def test_clones_of_one_image_become_distinct_devices_until_the_token_is_used_up():
    async with serving() as served:
        token, image = served.authority.invite_fleet("gas-meters", 5), served.new_folder()
        clones = [shutil.copytree(image, served.folder / f"clone{n}") for n in range(8)]
        joins = (join(served, token, clone) for clone in clones)
        outcomes = await asyncio.gather(*joins, return_exceptions=True)
        devices = [each for each in outcomes if isinstance(each, Identity)]
        assert ["used up" in str(each) for each in outcomes if each not in devices] == [True] * 3
        assert {each.name for each in devices} == served.authority.fleets.enrolled("gas-meters")
        assert len({each.fingerprint for each in devices}) == 5
        for device in devices:
            await device.check()
            said = Identity.load(device._folder).whoami()
            assert said["name"] == f"gas-meters-{said['fingerprint'][:16]}"
            assert (said["role"], said["fleet"]) == ("device", "gas-meters")
        assert site_statuses(served.authority, ()) == []
        with pytest.raises(InputError, match="token is for a device"):
            await Identity.join(token, served.new_folder(), "analyst")


@on_a_loop
async def test_a_device_that_loses_the_reply_uses_the_token_once(monkeypatch):
    async def losing_the_reply(*arguments):
        await joining.enrol(*arguments)
        raise SplitfitError("power cut")

    async with serving() as served:
        token, folder = served.authority.invite_fleet("f", 2), served.new_folder()
        with monkeypatch.context() as patched:
            patched.setattr(stored, "enrol", losing_the_reply)
            for _ in range(3):
                with pytest.raises(SplitfitError, match="power cut"):
                    await join(served, token, folder)
        assert served.authority.fleets.roll("f").uses_left == 1
        other = await join(served, token)
        device = await join(served, token, folder)
        assert served.authority.fleets.enrolled("f") == {device.name, other.name}
        assert (await join(served, token, folder)).certificate == device.certificate


@on_a_loop
async def test_a_second_token_adds_to_the_fleet_and_costs_its_devices_nothing():
    async with serving() as served:
        authority, folder = served.authority, served.new_folder()
        first, second = authority.invite_fleet("f", 3), authority.invite_fleet("f", 2)
        device = await join(served, first, folder)
        assert (await join(served, second, folder)).name == device.name
        await join(served, second)
        assert (authority.fleets.roll("f").enrolled, authority.fleets.roll("f").uses_left) == (2, 3)

        authority.invite_fleet("f", 1, replace=True)
        with pytest.raises(RefusedError, match="token was stopped"):
            await join(served, first)
        await (await join(served, first, folder)).check()
        with pytest.raises(InputError, match="already enrolled"):
            await join(served, authority.invite_fleet("g"), folder)
        with pytest.raises(RefusedError, match="token has expired"):
            await join(served, authority.invite_fleet("f", lifetime=1e-6))


@on_a_loop
async def test_a_later_token_takes_back_a_revoked_fleet_but_no_device_revoked_by_name():
    async with serving() as served:
        authority, token = served.authority, served.authority.invite_fleet("f")
        stolen, honest = await join(served, token), await join(served, token)
        bystander = await join(served, authority.invite_fleet("f-g"))
        authority.revoke(stolen.name)
        await honest.check()
        assert authority.fleets.revoke("f") == 1
        for device in (stolen, honest):
            with pytest.raises(RefusedError, match="was revoked"):
                await (await join(served, token, device._folder)).check()
        with pytest.raises(RefusedError, match="token was stopped"):
            await join(served, token)
        await bystander.check()

        later = authority.invite_fleet("f")
        await (await join(served, later, honest._folder)).check()
        with pytest.raises(RefusedError, match="only with an empty state folder"):
            await (await join(served, later, stolen._folder)).check()
        assert authority.fleets.enrolled("f") == {honest.name}


@on_a_loop
async def test_revoking_cuts_a_devices_open_call():
    async def hold(request, context):
        await served.server.caller(context, "device")
        yield b"admitted"
        await asyncio.Event().wait()

    def prepare(server):
        handlers = {"Hold": grpc.unary_stream_rpc_method_handler(hold)}
        server.grpc.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("t", handlers)])

    async with serving(prepare) as served:
        token = served.authority.invite_fleet("f")
        cut, kept = await join(served, token), await join(served, token)
        async with cut.channel() as one, kept.channel() as other:
            calls = [channel.unary_stream("/t/Hold")(b"") for channel in (one, other)]
            assert [await call.read() for call in calls] == [b"admitted"] * 2
            served.authority.revoke(cut.name)
            assert await calls[0].code() == grpc.StatusCode.UNAUTHENTICATED
            assert not calls[1].done()


@on_a_loop
async def test_devices_that_come_too_fast_wait_their_turn_even_with_no_patience(
    monkeypatch, caplog
):
    monkeypatch.setattr(limits, "MAX_DEVICE_ENROLMENTS", 3)
    monkeypatch.setattr(limits, "MAX_ENROLMENT_ATTEMPTS", 5)
    monkeypatch.setattr(joining, "_FIRST_QUEUE_SECONDS", 0.7)
    caplog.set_level("INFO")
    async with serving() as served:
        token = served.authority.invite_fleet("f", 6)
        joins = (Identity.join(token, served.new_folder(), "agent", patience=0) for _ in range(6))
        assert len({device.name for device in await asyncio.gather(*joins)}) == 6
    assert "MAX_DEVICE_ENROLMENTS" in caplog.text


@on_a_loop
async def test_a_device_renews_and_after_too_long_a_sleep_enrols_again_as_itself(monkeypatch):
    async with serving() as served:
        authority, token = served.authority, served.authority.invite_fleet("f")
        authority._member_lifetime = -1
        asleep = await join(served, token)
        assert authority.fleets.roll("f").expired == 1
        authority._member_lifetime = 3600
        device = await join(served, token, asleep._folder)
        assert authority.fleets.enrolled("f") == {asleep.name}

        authority._member_lifetime = 7200
        monkeypatch.setattr(Identity, "renewal_time", 0)
        await device.renew_if_due()
        await Identity.load(device._folder).check()
        assert authority.fleets.device(device.name).expires > time.time() + 3600


def test_a_call_and_an_enrolment_cost_the_same_in_a_large_fleet(authority):
    def steps():
        counted = []
        authority._database._connection.set_progress_handler(lambda: counted.append(1), 1)
        device = enrolled(authority, token)
        authority.admit(device)
        assert authority.admitted([device]) == {device}
        authority._database._connection.set_progress_handler(None, 1)
        return len(counted)

    token = authority.invite_fleet("f")
    few = max(steps(), steps())
    with authority._database.transaction():
        for _ in range(500):
            enrolled(authority, token)
    assert 0 < steps() < 1.2 * few


@on_a_loop
async def test_devices_count_as_members_and_a_refused_one_uses_nothing(monkeypatch):
    async with serving() as served:
        token = served.authority.invite_fleet("f", 5)
        monkeypatch.setattr(limits, "MAX_MEMBERS", 2)
        await served.member("north")
        first = await join(served, token)
        with pytest.raises(RefusedError, match="MAX_MEMBERS"):
            await join(served, token)
        assert served.authority.fleets.roll("f").uses_left == 4
        served.authority.revoke(first.name)
        await join(served, token)


def test_a_name_means_one_thing_and_a_token_is_no_device(authority):
    token = authority.invite_fleet("f")
    authority.invite("north", "agent")
    device, guest = enrolled(authority, token), Token.from_text(token).holder
    for refused, message in [
        (lambda: authority.invite("f", "agent"), "is a fleet"),
        (lambda: authority.invite(device.name, "agent"), "is a device"),
        (lambda: authority.invite_fleet("north"), "has that name"),
        (lambda: authority.invite_fleet("g", 0), "--uses must be"),
        (lambda: authority.revoke("f"), "--tokens"),
        (lambda: authority.fleets.revoke("F"), 'did you mean "f"'),
    ]:
        with pytest.raises(InputError, match=message):
            refused()
    assert authority.admitted([guest, device]) == {device}
    with pytest.raises(NotAdmittedError, match="only a token"):
        authority.enrol(device, new_key().public_key())


def test_a_keeper_with_no_data_is_left_out_of_ordinary_jobs(authority):
    for name in ("north", "both", "keeper"):
        enrolled(authority, authority.invite(name, "agent"))
    authority.mark_keeper("keeper")
    authority.mark_keeper("both", is_site=True)
    known = site_statuses(authority, (), ["keeper"])
    assert [site.name for site in known if site.connected] == ["keeper"]
    assert choose((), known) == ("both", "north")
    with pytest.raises(InputError, match="is a keeper"):
        choose(["keeper"], known)
    assert "keeper" in choose((), site_statuses(authority, ["keeper"]))

    authority.revoke("both")
    enrolled(authority, authority.invite("keeper", "agent", replace=True))
    assert authority.keepers() == {}
