"""The keepers' gRPC service. Each stream is a link in the pool for as long as it lasts."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any, NamedTuple

import grpc
import numpy as np
from cryptography import x509

from splitfit_coordinator.daemon.server import Server
from splitfit_coordinator.fleet.keepers import Keepers, KeepersAwayError
from splitfit_coordinator.membership.authority import Authority
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.seals import (
    KeeperRefusalError,
    Seals,
    Shares,
    holdings,
    key_statement,
    layout_of,
)
from splitfit_core.fleet.sweeps import KeeperKey, Sweep
from splitfit_core.job.revision import REVISION
from splitfit_core.text import printable
from splitfit_proto.messages import keeping_pb2
from splitfit_proto.messages.keeping_pb2 import (
    FromKeeper,
    KeeperHello,
    SealsBatch,
    ToKeeper,
    Wanted,
)
from splitfit_proto.messages.stream_pb2 import Welcome
from splitfit_proto.services.keeping_pb2_grpc import KeepersServicer, add_KeepersServicer_to_server
from splitfit_proto.transport.certificates import signer
from splitfit_proto.transport.chunks import WORD_BYTES
from splitfit_proto.transport.limits import CHUNK_BYTES, MAX_MESSAGE_BYTES
from splitfit_proto.transport.structs import from_message, to_message
from splitfit_proto.transport.sweeps import cut_sweep

log = logging.getLogger(__name__)

_Context = grpc.aio.ServicerContext[FromKeeper, ToKeeper]

# The memory that even an empty message takes.
_MESSAGE_COST = 256
_LONGEST_REASON = 500


class _Question(NamedTuple):
    messages: Iterator[ToKeeper]
    room: int
    """The most bytes that its answer can need."""
    answer: asyncio.Future[list[FromKeeper]]


class _Link:
    def __init__(self, hello: KeeperHello) -> None:
        self.key, self.fewest = from_message(hello.key, KeeperKey), hello.fewest
        self.dropped = asyncio.Future[str]()
        """Set, to the reason, when the stream is to end."""
        self._questions = asyncio.Queue[_Question]()
        self._parts = asyncio.Queue[FromKeeper](1)

    async def check(self, sweep: Sweep, seals: Sequence[Seals]) -> set[str]:
        room = sum(len(each.device.encode()) for each in seals)
        answer = await self._ask(_messages(sweep, seals, Wanted.WANTED_CHECK), room)
        return {device for part in answer for device in part.refused.devices}

    async def open(self, sweep: Sweep, seals: Sequence[Seals]) -> Shares:
        held = holdings(sweep)[self.key.keeper]
        size = WORD_BYTES * layout_of(sweep).words * len(held)
        answer = await self._ask(_messages(sweep, seals, Wanted.WANTED_OPENING), size)
        if len(data := b"".join(part.masks.data for part in answer)) != size:
            raise KeeperRefusalError("its answer is not of the size that was asked for.")
        return dict(zip(held, np.frombuffer(data, "<u8").reshape(len(held), -1), strict=True))

    def drop(self, reason: str) -> None:
        if not self.dropped.done():
            self.dropped.set_result(reason)

    async def read(self, messages: AsyncIterator[FromKeeper]) -> None:
        """Always reading, so that a keeper which leaves between questions is seen to."""
        async for message in messages:
            await self._parts.put(message)

    async def write(self, context: _Context) -> None:
        await context.write(ToKeeper(welcome=Welcome(revision=REVISION)))
        while True:
            messages, room, answer = await self._questions.get()
            if answer.cancelled():
                continue
            for message in messages:
                await context.write(message)
            parts, room = [await self._parts.get()], 2 * room + MAX_MESSAGE_BYTES
            while parts[-1].WhichOneof("body") not in ("end", "refusal"):
                if (room := room - parts[-1].ByteSize() - _MESSAGE_COST) < 0:
                    return self.drop("its answer is too long")
                parts.append(await self._parts.get())
            if not answer.cancelled():
                answer.set_result(parts)

    async def _ask(self, messages: Iterator[ToKeeper], room: int) -> list[FromKeeper]:
        answer = asyncio.Future[list[FromKeeper]]()
        self._questions.put_nowait(_Question(messages, room, answer))
        try:
            await _first_of(answer, self.dropped)
        finally:
            unanswered = answer.cancel()
        if unanswered:
            raise KeepersAwayError(f'the keeper "{self.key.keeper}" has gone.')
        *parts, last = answer.result()
        if last.HasField("refusal"):
            raise KeeperRefusalError(printable(last.refusal.reason[:_LONGEST_REASON]))
        return parts


class KeeperService(KeepersServicer):
    def __init__(self, server: Server, keepers: Keepers, authority: Authority) -> None:
        self._server, self._keepers, self._authority = server, keepers, authority
        self._links: dict[str, _Link] = {}

    def hang_up(self) -> None:
        for link in self._links.values():
            link.drop("the coordinator is stopping")

    async def Keep(self, messages: AsyncIterator[FromKeeper], context: _Context) -> None:  # type: ignore[override]
        name = await self._server.caller(context, "agent")
        hello = (await anext(messages, FromKeeper())).hello
        link = _Link(hello)
        if not self._is_signed_by(name, link.key):
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, "a keeper must sign its key.")
        await asyncio.to_thread(self._authority.mark_keeper, name, is_site=hello.is_site)
        if earlier := self._links.get(name):
            earlier.drop("another keeper has connected under its name")
        self._links[name] = link
        tasks = [asyncio.create_task(link.read(messages)), asyncio.create_task(link.write(context))]
        log.info('keeper "%s" connected', name)
        try:
            with self._keepers.connected(link):
                await _first_of(*tasks, link.dropped)
        finally:
            link.drop("the stream has ended")
            if self._links.get(name) is link:
                del self._links[name]
            log.info('keeper "%s" left: %s', name, link.dropped.result())
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        await context.abort(grpc.StatusCode.ABORTED, link.dropped.result())

    def _is_signed_by(self, name: str, key: KeeperKey) -> bool:
        """Every device would refuse a sweep with a key that is not."""
        try:
            certificate = x509.load_der_x509_certificate(key.certificate)
            statement = key_statement(key.keeper, key.public_key)
            holder = signer(self._authority.ca, certificate, key.signature, statement)
        except (SplitfitError, ValueError):
            return False
        return holder.name == key.keeper == name


def add_keeper_service(server: Server, keepers: Keepers, authority: Authority) -> KeeperService:
    service = KeeperService(server, keepers, authority)
    add_KeepersServicer_to_server(service, server.grpc)
    return service


async def _first_of(*futures: asyncio.Future[Any]) -> None:
    await asyncio.wait(futures, return_when=asyncio.FIRST_COMPLETED)


def _messages(sweep: Sweep, seals: Sequence[Seals], wanted: Wanted.ValueType) -> Iterator[ToKeeper]:
    head, chunks = cut_sweep(sweep)
    yield ToKeeper(sweep=head)
    yield from (ToKeeper(arrays=chunk) for chunk in chunks)
    batch, size = SealsBatch(), 0
    for each in seals:
        batch.seals.append(message := to_message(each, keeping_pb2.Seals))
        if (size := size + message.ByteSize()) >= CHUNK_BYTES:
            yield ToKeeper(batch=batch)
            batch, size = SealsBatch(), 0
    yield from (ToKeeper(batch=batch), ToKeeper(wanted=wanted))
