"""A keeper's daemon: it holds one stream to the coordinator, and dials again when that breaks."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import AsyncExitStack, closing
from pathlib import Path
from typing import NoReturn

from splitfit_agent.keeper.keeper import Keeper
from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.refusals import refuse_device_as_keeper
from splitfit_agent.membership.staying import Redialler, keep_renewed
from splitfit_agent.policy import DEFAULT, Policy
from splitfit_agent.storage.policy_file import PolicyInForce
from splitfit_core.arrays import in_parts
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.seals import Seals, Shares
from splitfit_core.fleet.sweeps import Sweep
from splitfit_proto.messages import keeping_pb2
from splitfit_proto.messages.keeping_pb2 import (
    FromKeeper,
    KeeperHello,
    RefusedDevices,
    ToKeeper,
    Wanted,
)
from splitfit_proto.messages.stream_pb2 import Chunk, End, Refusal
from splitfit_proto.services.keeping_pb2_grpc import KeepersStub
from splitfit_proto.transport.channels import write_if_open
from splitfit_proto.transport.limits import CHUNK_BYTES
from splitfit_proto.transport.structs import from_message, has_unknown_fields, to_message
from splitfit_proto.transport.sweeps import IncomingSweep
from splitfit_proto.transport.tokens import Token
from splitfit_state.database import StorageError
from splitfit_state.folder import locked

log = logging.getLogger(__name__)

_NAMES_IN_A_MESSAGE = 1000


async def run_keeper(
    folder: Path,
    *,
    token: str | None = None,
    coordinator: str | None = None,
    policy: Policy = DEFAULT,
    policy_file: Path | None = None,
) -> NoReturn:
    """Serve until cancelled, or refused by the coordinator.

    A `token` that this folder has already used is ignored. A `coordinator` address replaces the
    token's from now on.
    """
    with locked(folder):
        if token is not None:
            # Before the token is spent.
            refuse_device_as_keeper(Token.from_text(token).holder.role)
            identity = await Identity.join(token, folder, "agent", address=coordinator)
        else:
            identity = Identity.load(folder, "agent")
            if coordinator is not None:
                identity.move_to(coordinator)
        rules = PolicyInForce(policy, policy_file)
        async with rules.followed():
            await keep(folder, identity, rules)


async def keep(
    folder: Path, identity: Identity, rules: PolicyInForce, *, is_site: bool = False
) -> NoReturn:
    """For a caller that holds the folder's lock. An agent that `is_site` also has data."""
    refuse_device_as_keeper(identity.role)
    redialler = Redialler(identity)

    async def attend() -> None:
        keeper.policy = rules.policy
        hello = KeeperHello(
            key=to_message(keeper.key, keeping_pb2.KeeperKey), fewest=keeper.fewest, is_site=is_site
        )
        question = list[ToKeeper]()
        async with identity.channel() as channel, AsyncExitStack() as stack:
            call = KeepersStub(channel).Keep()
            await write_if_open(call, FromKeeper(hello=hello))
            async for message in call:
                if message.HasField("welcome"):
                    redialler.connected()
                    if not is_site:  # A site renews the certificate itself.
                        stack.callback(asyncio.create_task(keep_renewed(identity)).cancel)
                    continue
                question.append(message)
                if message.HasField("wanted"):
                    keeper.policy = rules.policy
                    if keeper.fewest != hello.fewest:
                        return  # The coordinator learns the new number from the next hello.
                    try:
                        answer = await asyncio.to_thread(_answer, keeper, question)
                    except StorageError as error:
                        # To the coordinator it is away, which may mend, and has not refused.
                        log.error("%s", error)
                        return
                    question = []
                    for part in answer:
                        await write_if_open(call, part)

    with closing(Keeper(folder, identity, rules.policy)) as keeper:
        log.info('keeper "%s", with key %s', identity.name, identity.fingerprint)
        await redialler.run(attend)


def _answer(keeper: Keeper, question: list[ToKeeper]) -> list[FromKeeper]:
    try:
        sweep, seals = _read(question)
        if question[-1].wanted == Wanted.WANTED_CHECK:
            parts = list(_refused(sorted(keeper.check(sweep, seals))))
        else:
            parts = list(_masks(keeper.open(sweep, seals)))
            log.info("job %s: opened sweep %d for %d devices", sweep.job, sweep.number, len(seals))
    except StorageError:
        raise
    except SplitfitError as error:
        log.warning("refused the coordinator: %s", error)
        return [FromKeeper(refusal=Refusal(reason=error.shareable))]
    return [*parts, FromKeeper(end=End())]


def _read(question: list[ToKeeper]) -> tuple[Sweep, list[Seals]]:
    known = question[-1].wanted in (Wanted.WANTED_CHECK, Wanted.WANTED_OPENING)
    if not known or any(map(has_unknown_fields, question)):
        raise SplitfitError("the job uses something that this keeper does not know; upgrade it.")
    incoming, sweep = IncomingSweep(question[0].sweep), None
    for message in question:
        if message.HasField("arrays"):
            sweep = incoming.add(message.arrays)
    if sweep is None:
        raise SplitfitError("the sweep did not arrive whole.")
    return sweep, [from_message(each, Seals) for part in question for each in part.batch.seals]


def _refused(devices: list[str]) -> Iterator[FromKeeper]:
    for first in range(0, len(devices), _NAMES_IN_A_MESSAGE):
        some = devices[first : first + _NAMES_IN_A_MESSAGE]
        yield FromKeeper(refused=RefusedDevices(devices=some))


def _masks(shares: Shares) -> Iterator[FromKeeper]:
    runs = [words.astype("<u8", copy=False).data.cast("B") for _, words in sorted(shares.items())]
    total = sum(map(len, runs))
    for number, data in enumerate(in_parts(runs, CHUNK_BYTES)):
        yield FromKeeper(masks=Chunk(offset=number * CHUNK_BYTES, total=total, data=data))
