"""Tokens, traded for certificates over real TLS."""

import asyncio
import json
import logging
import re
import time
from contextlib import closing
from dataclasses import replace

import grpc
import pytest

from served import on_a_loop, serving, until
from splitfit_agent.membership import identity as identity_module
from splitfit_agent.membership import joining
from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.refusals import RefusedError, StrangerError
from splitfit_coordinator.membership.authority import Authority
from splitfit_core.errors import InputError, SplitfitError
from splitfit_proto.messages.enrolment_pb2 import CertificateRequest
from splitfit_proto.services.enrolment_pb2_grpc import EnrolmentStub
from splitfit_proto.transport import limits
from splitfit_proto.transport.certificates import key_to_pem, sign, signer
from splitfit_proto.transport.channels import dial
from splitfit_proto.transport.tokens import Token


def join(served, token, role="agent", **options):
    return Identity.join(token, served.new_folder(), role, **options)


def states(served):
    return {member.name: member.state for member in served.authority.members()}


@on_a_loop
async def test_a_token_works_once_and_its_folder_may_keep_offering_it():
    async with serving() as served:
        token, folder = served.authority.invite("a", "agent"), served.new_folder()
        assert re.fullmatch(r"\w[\w-]{100,1000}", token, re.ASCII)
        assert states(served) == {"a": "invited"}
        first = await Identity.join(token, folder, "agent")
        [member] = served.authority.members()
        assert (member.state, member.fingerprint) == ("enrolled", first.fingerprint)
        with pytest.raises(RefusedError, match="already been used"):
            await join(served, token)
        await served.server.stop()
        assert (await Identity.join(token, folder, "agent")).certificate == first.certificate


@on_a_loop
async def test_of_joiners_that_race_for_one_token_one_wins():
    async with serving() as served:
        token = served.authority.invite("a", "agent")
        joins = [join(served, token) for _ in range(8)]
        outcomes = [
            type(outcome) for outcome in await asyncio.gather(*joins, return_exceptions=True)
        ]
    assert (outcomes.count(Identity), outcomes.count(RefusedError)) == (1, 7)


@on_a_loop
async def test_a_joiner_that_lost_the_reply_tries_again(monkeypatch):
    async def lose_the_reply(*arguments):
        await joining.enrol(*arguments)
        raise ConnectionError

    async with serving() as served:
        token, folder = served.authority.invite("a", "agent"), served.new_folder()
        monkeypatch.setattr(identity_module, "enrol", lose_the_reply)
        with pytest.raises(ConnectionError):
            await Identity.join(token, folder, "agent")
        assert states(served) == {"a": "enrolled"}
        assert (folder / "joining.json").stat().st_mode & 0o777 == 0o600
        monkeypatch.undo()
        await (await Identity.join(token, folder, "agent")).check()
        assert [path.name for path in folder.iterdir()] == ["identity.json"]


@on_a_loop
async def test_expired_revoked_and_replaced_tokens_are_refused_by_name():
    async with serving() as served:
        tokens = {
            "expired": served.authority.invite("a", "agent", 0.01),
            "revoked": served.authority.invite("b", "agent"),
            "replaced": served.authority.invite("c", "agent"),
        }
        served.authority.revoke("b")
        served.authority.invite("c", "agent")
        await until(lambda: states(served) == {"a": "expired", "b": "revoked", "c": "invited"})
        for reason, token in tokens.items():
            with pytest.raises(RefusedError, match=f"the token (has|was) {reason}"):
                await join(served, token)


@on_a_loop
async def test_a_token_too_old_for_the_handshake_is_still_called_expired(monkeypatch):
    async with serving() as served:
        last_week = time.time() - 7 * 24 * 3600
        with monkeypatch.context() as then:
            then.setattr(time, "time", lambda: last_week)
            token = served.authority.invite("a", "agent")
        with pytest.raises(RefusedError, match="has expired"):
            await join(served, token)


@on_a_loop
async def test_a_foreign_token_is_refused_by_both_ends():
    async with serving() as ours, serving() as theirs:
        ours.authority.invite("a", "agent")
        token = theirs.authority.invite("a", "agent")
        with pytest.raises(StrangerError, match="is not the coordinator that issued"):
            await join(ours, token, address=ours.address)
        trusting = replace(Token.from_text(token), address=ours.address, ca=ours.authority.ca)
        with pytest.raises(SplitfitError, match="cannot reach"):
            await join(ours, trusting.to_text(), patience=0)
        assert states(ours) == states(theirs) == {"a": "invited"}


@on_a_loop
async def test_a_token_of_the_other_role_or_for_an_occupied_folder_is_not_used_up():
    async with serving() as served:
        token, folder = served.authority.invite("ann", "analyst"), served.new_folder()
        with pytest.raises(InputError, match='for an analyst; use it with "splitfit login'):
            await join(served, token)
        await Identity.join(served.authority.invite("a", "agent"), folder, "agent")
        with pytest.raises(InputError, match='already enrolled, as the agent "a"'):
            await Identity.join(token, folder, "analyst")
        assert (await join(served, token, "analyst")).role == "analyst"


@on_a_loop
async def test_a_damaged_token_is_bad_input_and_a_wrapped_one_is_not():
    async with serving() as served:
        token = served.authority.invite("a", "agent")
        flipped = token[:200] + ("A" if token[200] != "A" else "B") + token[201:]
        for text in ("", "é", token[1:], token[:-3], token[:300], token * 2, flipped):
            with pytest.raises(InputError, match="token") as raised:
                await join(served, text)
            assert token[20:40] not in str(raised.value)
        assert (await join(served, f" {token[:70]}\r\n{token[70:]}\n")).name == "a"


@on_a_loop
async def test_a_joiner_waits_out_an_absent_coordinator_or_says_that_it_is_absent(caplog):
    async with serving() as served:
        token = served.authority.invite("a", "agent")
        await served.server.stop()
        with pytest.raises(
            SplitfitError, match=f"cannot reach the coordinator at {served.address}"
        ):
            await join(served, token, patience=0)
        waiting = asyncio.create_task(join(served, token, patience=60))
        await until(lambda: "Trying again" in caplog.text)
        await served.start_again()
        assert (await waiting).name == "a"


@on_a_loop
async def test_inviting_an_enrolled_name_again_is_deliberate_and_ends_the_old_certificate():
    async with serving() as served:
        folder = served.new_folder()
        old = await Identity.join(served.authority.invite("a", "agent"), folder, "agent")
        with pytest.raises(InputError, match="--replace"):
            served.authority.invite("a", "agent")
        await old.check()
        token = served.authority.invite("a", "agent", replace=True)
        new = await Identity.join(token, folder, "agent")
        await new.check()
        assert new.fingerprint != old.fingerprint
        with pytest.raises(RefusedError, match="was replaced"):
            await old.check()


@on_a_loop
async def test_keys_are_private_and_no_secret_is_logged_or_kept_by_the_coordinator(caplog, capfd):
    caplog.set_level(logging.DEBUG)
    async with serving() as served:
        token, folder = served.authority.invite("a", "agent"), served.folder / "a"
        await Identity.join(token, folder, "agent")
        with pytest.raises(RefusedError) as refused:
            await join(served, token)
        files = [path for path in served.folder.rglob("*") if path.is_file()]
        assert {path.stat().st_mode & 0o777 for path in files} == {0o600}
        assert folder.stat().st_mode & 0o777 == 0o700

        guest = Token.from_text(token)
        told = f"{caplog.text}{capfd.readouterr()}{refused.value}{guest!r}".encode()
        kept = b"".join(path.read_bytes() for path in files if path.parent.name == "coordinator")
        member_key = json.loads((folder / "identity.json").read_text())["key"].encode()
        for secret in (
            token[-40:].encode(),
            guest.key.private_numbers().private_value.to_bytes(32),
            key_to_pem(guest.key).splitlines()[2],
            member_key.splitlines()[2],
        ):
            assert secret not in told + kept
        assert b'"a" enrolled' in told
        assert b"PRIVATE KEY" not in told


@on_a_loop
async def test_failed_attempts_lock_out_only_their_own_token_and_not_for_long(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ENROLMENT_ATTEMPTS", 3)
    async with serving() as served:
        text = served.authority.invite("a", "agent")
        token = Token.from_text(text)
        async with dial(token.address, token.ca, token.guest, token.key) as channel:
            junk = CertificateRequest(request=b"junk")
            codes = [await EnrolmentStub(channel).Enrol(junk).code() for _ in range(4)]
        assert codes == 3 * [grpc.StatusCode.INVALID_ARGUMENT] + [
            grpc.StatusCode.RESOURCE_EXHAUSTED
        ]
        with pytest.raises(SplitfitError, match="MAX_ENROLMENT_ATTEMPTS"):
            await join(served, text, patience=0)
        await served.member("b")
        monkeypatch.setattr("splitfit_coordinator.membership.enrolment._WINDOW_SECONDS", 0.05)
        assert (await join(served, text)).name == "a"


@on_a_loop
async def test_a_crowd_enrols_at_once_even_when_some_are_turned_away_at_first(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WAITING_ENROLMENTS", 20)
    async with serving() as served:
        tokens = [served.authority.invite(f"site {n}", "agent") for n in range(100)]
        await asyncio.gather(*(join(served, token, patience=60) for token in tokens))
        assert list(states(served).values()) == 100 * ["enrolled"]

        monkeypatch.setattr(limits, "MAX_WAITING_ENROLMENTS", 0)
        with pytest.raises(SplitfitError, match="MAX_WAITING_ENROLMENTS"):
            await join(served, served.authority.invite("late", "agent"), patience=0)


def test_the_limit_on_members_counts_open_invitations_and_not_the_revoked(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MEMBERS", 2)
    with closing(Authority(tmp_path)) as authority:
        authority.advertise("127.0.0.1:1")
        for name in ("a", "b", "b"):
            authority.invite(name, "agent")
        with pytest.raises(SplitfitError, match="MAX_MEMBERS"):
            authority.invite("c", "agent")
        authority.revoke("a")
        authority.invite("c", "agent")
        assert [member.state for member in authority.members()] == ["revoked", "invited", "invited"]


@pytest.mark.parametrize("name", ["", "a/b%2F,c?#", "東" * 1365], ids=["empty", "url", "longest"])
@on_a_loop
async def test_a_certificate_carries_any_name(name):
    async with serving() as served:
        identity = await served.member(name)
        await identity.check()
        assert identity.name == name


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "is not enrolled; get a token .* --join TOKEN"),
        ('{"format": 3}', "has format 3; upgrade"),
        ('{"format": 1, "addr', "is damaged"),
        ('{"format": 1, "address": "", "ca": "", "certificate": "", "key": ""}', "is damaged"),
    ],
)
def test_a_folder_without_a_readable_identity_says_what_to_do(tmp_path, content, message):
    if content is not None:
        (tmp_path / "identity.json").write_text(content)
    with pytest.raises(InputError, match=message):
        Identity.load(tmp_path)


@on_a_loop
async def test_a_signature_names_its_member_and_holds_for_nothing_else():
    async with serving() as ours, serving() as theirs:
        a, b, foreign = await ours.member("a"), await ours.member("b"), await theirs.member("a")
        token = Token.from_text(ours.authority.invite("c", "agent"))
    assert signer(b.ca, a.certificate, a.sign(b"data"), b"data").name == "a"
    for certificate, signature in (
        (a.certificate, a.sign(b"other data")),
        (a.certificate, b.sign(b"data")),
        (foreign.certificate, foreign.sign(b"data")),
        (token.guest, sign(token.key, b"data")),
    ):
        with pytest.raises(SplitfitError, match="member"):
            signer(b.ca, certificate, signature, b"data")
