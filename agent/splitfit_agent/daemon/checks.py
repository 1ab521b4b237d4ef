"""Whether an agent could run. Each check says what it found, or raises; none changes anything."""

import time
from pathlib import Path
from textwrap import TextWrapper

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc  # type: ignore[import-untyped]

from splitfit_agent.disclosure.names import check_names
from splitfit_agent.disclosure.plain_words import in_plain_words
from splitfit_agent.membership import refusals
from splitfit_agent.membership.identity import FILE_NAME, Identity
from splitfit_agent.methods.table import HALVES
from splitfit_agent.policy import DEFAULT, Policy
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.table import Table
from splitfit_core.errors import InputError
from splitfit_core.text import printable
from splitfit_proto.transport.certificates import Holder
from splitfit_proto.transport.channels import dial, split_address
from splitfit_proto.transport.tokens import Token

_CALL_SECONDS = 15


def check_file(path: Path, table: Table) -> str:
    if not len(table):
        raise InputError(" ".join(table.notes) or f'"{path}" has a header and no rows.')
    found = f'"{path}" has {len(table):,} rows and {table.width:,} columns'
    return f"{found}. {' '.join(table.notes)}" if table.notes else found


def check_policy(path: Path | None, table: Table | None) -> str:
    policy = DEFAULT if path is None else Policy.read(path)
    found = "the defaults" if path is None else f'"{path}" is valid'
    if table is not None:
        for name in sorted(policy.columns or ()):
            table.require(name, "the policy")
        if policy.budget is None:
            check_names(table, policy)
        if isinstance(table, SparseTable) and policy.allow_rare_sparse_columns:
            return f"{found}; the file is sparse, so the rule on columns is off"
    return found


def explain_policy(path: Path | None, *, table: bool, installs: bool) -> str:
    """What it lets out, at a site that has a `table`, `installs` or both."""
    policy = DEFAULT if path is None else Policy.read(path)
    steps = {name: half.steps.values() for name, half in HALVES.items()}
    bullet = TextWrapper(100, "  - ", subsequent_indent="    ", break_on_hyphens=False)
    lines = []
    for heading, items in in_plain_words(policy, steps, table=table, installs=installs).items():
        lines += ["", f"{heading}:"]
        for item in map(printable, items):
            lines += bullet.wrap(item)
    return "\n".join(lines)


def check_device(name: str) -> str:
    from splitfit_agent.linear.device import choose_device

    return str(choose_device(name))


async def check_connection(folder: Path, token: str | None, coordinator: str | None) -> str:
    if coordinator is not None:
        split_address(coordinator)
    if token is not None:
        invitation = Token.from_text(token)
        if not _already_used(invitation, folder):
            return await _check_invitation(invitation, coordinator or invitation.address)
    identity = Identity.load(folder, "agent")
    identity.address = coordinator or identity.address
    await identity.check()
    return f'{identity.address} accepts this {identity.role} as "{identity.name}"'


def _already_used(token: Token, folder: Path) -> bool:
    if not (folder / FILE_NAME).exists():
        return False
    identity = Identity.load(folder, "agent")
    invited_as = identity.fleet or identity.name
    if not identity.knows(token.ca) or invited_as != token.holder.name:
        raise InputError(
            f'"{folder}" is enrolled as "{identity.name}", and the token is for another site or '
            "coordinator; pass another --state."
        )
    # A device keeps its key and name under any token of its fleet.
    same_token = Holder.of(identity.certificate).invitation == token.holder.invitation
    return same_token or identity.fleet is not None


async def _check_invitation(token: Token, address: str) -> str:
    if token.holder.role == "analyst":
        raise InputError('this token is for an analyst; use it with "splitfit login TOKEN".')
    if time.time() > token.expires:
        raise refusals.RefusedError(f"the token has expired. {refusals.ASK_AGAIN}")
    # Health is the one call that a guest can make without spending its token.
    try:
        async with dial(address, token.ca, token.guest, token.key) as channel:
            health = health_pb2_grpc.HealthStub(channel)
            await health.Check(health_pb2.HealthCheckRequest(), timeout=_CALL_SECONDS)
    except grpc.aio.AioRpcError as error:
        raise refusals.explain(error, address) from None
    return (
        f'{address} issued this token, for "{token.holder.name}"; only joining shows whether it '
        "is still unused"
    )
