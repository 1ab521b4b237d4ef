"""Replacing the CA, over real TLS. tests/releases has a whole federation go through it."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import asynccontextmanager, closing
from dataclasses import replace
from unittest import mock

import grpc
import pytest

from federation import HELD, HELD_ROUND, QUICK, federated
from releases.programs.shell import CommandError, command
from scripted import EchoSite
from served import on_a_loop, serving, until
from splitfit_agent.daemon.device import run_device
from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.refusals import RefusedError, StrangerError
from splitfit_agent.membership.succession import Successor
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.jobs import restoring
from splitfit_coordinator.jobs.store import Store
from splitfit_coordinator.membership.authority import Authority, NotAdmittedError
from splitfit_coordinator.membership.issuer import Issuer
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.errors import SplitfitError
from splitfit_proto.messages.enrolment_pb2 import Caller, Succession
from splitfit_proto.services.enrolment_pb2_grpc import EnrolmentStub
from splitfit_proto.transport.certificates import Holder, expiry, new_key, to_der
from splitfit_proto.transport.channels import dial


def authority(served, *flags):
    return command("authority", *flags, "--state", served.folder / "coordinator")


def waiting(served):
    return [each.name for each in served.authority.succession.waiting()]


def verify(verifier, member):
    signed = to_der(member.certificate), member.sign(b"key"), b"key"
    return verifier.verify_site(member.name, *signed)


@on_a_loop
async def test_members_keep_their_keys_through_two_changes_and_restarts():
    async with serving() as served:
        tokens = [served.authority.invite(name, "agent") for name in "ab"]
        tokens.append(served.authority.invite_fleet("meters", 1))
        folders = [served.new_folder() for _ in tokens]

        async def restart(at):
            # As a service does, with the first token still on its command line.
            member = await Identity.join(tokens[at], folders[at], "agent")
            await member.renew_if_due()
            await member.check()
            return member

        members = [await restart(at) for at in range(3)]
        pins = [each.fingerprint for each in members]
        assert json.loads((folders[0] / "identity.json").read_text())["format"] == 1
        for _ in range(2):
            old, b = served.authority.ca, members[1]
            authority(served, "--replace")
            a = await restart(0)
            assert waiting(served) == ["b", members[2].name]
            assert [verify(b, a), verify(a, b)] == pins[:2]

            await served.server.stop()
            await served.start_again()
            await restart(1), await restart(2)
            assert "Everyone is ready" in authority(served)
            authority(served, "--retire")

            members = [await restart(at) for at in range(3)]
            assert [each.fingerprint for each in members] == pins
            assert {each.ca for each in members} == {served.authority.ca} != {old}
            assert verify(members[0], members[1]) == pins[1]
            with pytest.raises(SplitfitError, match="not that of a member"):
                verify(members[0], b)
        assert json.loads((folders[0] / "identity.json").read_text())["format"] == 2


@on_a_loop
async def test_a_connected_agent_follows_with_no_restart():
    async with serving() as served, served.attending(EchoSite("a")):
        member = served.identities["a"]
        await until(lambda: member.next_look)
        authority(served, "--replace")
        await until(lambda: not waiting(served))
        authority(served, "--retire")
        await until(lambda: member.ca == served.authority.ca and "a" in served.hub.sites)


@on_a_loop
async def test_a_running_job_goes_on_through_the_first_step():
    async with federated() as federation, federation.attending("a", "b"):
        job = await federation.submit(HELD, "a", "b")
        await federation.reaches(job, round=HELD_ROUND, stage="running")
        authority(federation.served, "--replace")
        await until(lambda: not waiting(federation.served))
        federation.release.set()
        assert await federation.model(job) == federation.local_model(HELD, "a", "b")


@on_a_loop
async def test_retiring_names_whom_it_cuts_off_and_they_can_be_invited_again():
    async with serving() as served:
        asleep, revoked = await served.member("asleep"), await served.member("revoked")
        token = served.authority.invite("late", "analyst")
        served.authority.invite_fleet("meters")
        served.authority.revoke("revoked")
        listed = "  asleep (agent)\n  late (open token)\n  meters (open fleet token)\n"
        assert authority(served, "--replace").endswith(listed)
        with pytest.raises(RefusedError, match="was revoked"):
            await revoked.follow_authority()
        with pytest.raises(CommandError, match='cut off "asleep", "late", "meters"; wait'):
            authority(served, "--retire")

        async with asleep.channel() as open_before:
            await EnrolmentStub(open_before).Check(Caller())
            assert listed in authority(served, "--retire", "--cut-off")
            with pytest.raises(grpc.aio.AioRpcError, match="CA is being replaced"):
                await EnrolmentStub(open_before).Renew(Caller())
        with pytest.raises(StrangerError, match="retired that CA"):
            await asleep.check()
        with pytest.raises(StrangerError, match="retired that CA"):
            await Identity.join(token, served.new_folder(), "analyst")
        assert served.authority.fleets.roll("meters").uses_left == 0
        del served.identities["asleep"]
        await (await served.member("asleep")).check()


@on_a_loop
async def test_steps_out_of_order_and_open_jobs_are_refused():
    async with serving() as served:
        with pytest.raises(CommandError, match="no change of CA is under way"):
            authority(served, "--retire")
        shown = authority(served, "--replace")
        with closing(Store(served.folder / "coordinator")) as store:
            store.add(JobState("j1", QUICK, ("a",), analyst="ann"), "j1")
        for flags, said in {
            "--replace": "a change of CA is under way",
            "--cut-off": "goes with --retire",
            "--replace --retire": "--retire later",
            "--retire --cut-off": r"open jobs .*\(j1\)",
        }.items():
            with pytest.raises(CommandError, match=said):
                authority(served, *flags.split())
        assert authority(served) == shown


@on_a_loop
async def test_a_member_is_ready_only_once_it_has_stored_its_certificate():
    async with serving() as served:
        member = await served.member("a")
        authority(served, "--replace")
        dying = mock.patch(f"{Identity.__module__}.write_durably", side_effect=SystemError)
        with dying, pytest.raises(SystemError):
            await member.follow_authority()
        assert (waiting(served), member.successor) == (["a"], None)
        await Identity.load(member._folder).renew_if_due()
        assert waiting(served) == []


@on_a_loop
async def test_a_retirement_that_fails_at_its_last_step_changes_nothing():
    async with serving() as served:
        member, folder = await served.member("a"), served.folder / "coordinator"
        shown = authority(served, "--replace")
        with closing(sqlite3.connect(folder / "members.sqlite")) as sql:
            sql.execute("CREATE TRIGGER t DELETE ON successor BEGIN SELECT raise(FAIL, 'x'); END")
        with closing(Authority(folder)) as other, pytest.raises(sqlite3.IntegrityError):
            other.succession.retire(cut_off=True)
        assert authority(served) == shown
        await member.check()


@on_a_loop
async def test_a_renewal_in_mid_change_renews_both_certificates():
    async with serving(member_lifetime=3000) as served:
        member = await served.member("a")
        authority(served, "--replace")
        await member.follow_authority()
        first, served.authority._member_lifetime = expiry(member.certificate), 9000
        with mock.patch.object(Identity, "renewal_time", 0):
            await member.renew_if_due()
        assert expiry(member.successor.certificate) == expiry(member.certificate) > first


@on_a_loop
async def test_the_old_key_cannot_carry_another_key_into_the_new_ca():
    async with serving() as served:
        member, key = await served.member("a"), new_key()
        holder, ends = Holder.of(member.certificate), expiry(member.certificate)
        forged = served.authority._issuer.for_client(holder, key.public_key(), ends)
        poser = Identity(served.new_folder(), served.address, member.ca, forged, key)
        await asyncio.to_thread(served.authority.succession.begin)
        with pytest.raises(RefusedError, match="another key"):
            await poser.follow_authority()
        with mock.patch.object(Identity, "renewal_time", 0), pytest.raises(RefusedError):
            await poser.renew_if_due()


@on_a_loop
async def test_the_old_key_cannot_carry_a_revoked_member_or_another_role_across():
    async with serving() as served:
        good, gone = await served.member("good"), await served.member("gone")
        served.authority.revoke("gone")
        served.authority.succession.begin()
        for member, change in ((gone, {"name": "gone"}), (good, {"role": "analyst"})):
            holder, key = replace(Holder.of(good.certificate), **change), member._key
            forged = served.authority._issuer.for_client(holder, key.public_key(), 4e9)
            poser = Identity(served.new_folder(), served.address, member.ca, forged, key)
            with pytest.raises(RefusedError, match="not as it was issued"):
                await poser.follow_authority()
            with pytest.raises(NotAdmittedError, match="not as it was issued"):
                served.authority.renew(holder, key.public_key())


@on_a_loop
async def test_a_device_dials_once_for_a_check_in_unless_the_ca_is_changing(tmp_path):
    async def connections():
        with mock.patch(f"{Identity.__module__}.dial", wraps=dial) as dialled:
            await run_device(tmp_path / "device", lambda: None, token=token, once=True)
        return dialled.call_count

    async with running_coordinator(tmp_path / "hub", "127.0.0.1:0") as coordinator:
        succession = coordinator.authority.succession
        token = coordinator.authority.invite_fleet("meters", 1)
        await connections()
        assert await connections() == 1
        succession.begin()
        await connections()
        assert succession.retire() == []
        await connections()
        assert Identity.load(tmp_path / "device").ca == coordinator.authority.ca
        assert await connections() == 1


@on_a_loop
async def test_what_each_backup_of_a_change_restores(tmp_path):
    def back_up(name):
        restoring.back_up(served.folder / "coordinator", tmp_path / name)

    @asynccontextmanager
    async def restored(name):
        await served.server.stop()
        folder = shutil.copytree(tmp_path / name, served.new_folder() / "hub")
        with closing(Authority(folder)) as served.authority:
            await served.start_again()
            yield served.authority
            await served.server.stop()

    async with serving() as served:
        a = await served.member("a")
        back_up("before")
        served.authority.succession.begin()
        back_up("begun")
        with mock.patch.object(Identity, "renewal_time", 0):
            await a.renew_if_due()
        back_up("ready")

        async with restored("before") as copy:
            await Identity(tmp_path, a.address, a.ca, a.certificate, a._key).check()  # Renewed.
            with pytest.raises(SplitfitError):
                await a.check()
            folder = shutil.copytree(a._folder, tmp_path / "invited again")
            token = copy.invite("a", "agent", replace=True)
            await (await Identity.join(token, folder, "agent")).check()
        async with restored("begun") as copy:
            assert waiting(served) == ["a"]
            await a.follow_authority()
            copy.succession.retire()
            await a.follow_authority()
            assert a.ca == copy.ca
        async with restored("ready") as copy:
            with pytest.raises(StrangerError):
                await a.check()
            copy.succession.retire()
            await a.check()
        async with restored("begun") as copy:
            copy.succession.retire(cut_off=True)
            with pytest.raises(RefusedError, match="has expired"):
                await a.check()


def test_a_successor_needs_the_link_and_the_members_own_key():
    old, new, other = (Issuer.create() for _ in range(3))
    holder, key = Holder("a", "agent", "1"), new_key().public_key()

    def verified(link=None, by=new, holder=holder, public=key):
        offer = Succession(
            successor=to_der(new.certificate),
            link=to_der(link or old.link_to(new.certificate)),
            certificate=to_der(by.for_client(holder, public, 4e9)),
        )
        return Successor.verified(offer, old.certificate, old.for_client(holder_a, key, 4e9))

    holder_a = holder
    assert verified().ca == new.certificate
    for wrong in (
        {"link": other.link_to(new.certificate)},
        {"link": old.link_to(other.certificate)},
        {"link": old.for_client(holder, new.key.public_key(), 4e9)},
        {"by": other},
        {"holder": replace(holder, name="b")},
        {"public": new_key().public_key()},
    ):
        with pytest.raises(SplitfitError, match="does not sign"):
            verified(**wrong)
