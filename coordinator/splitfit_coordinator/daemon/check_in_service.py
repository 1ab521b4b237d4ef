"""The devices' gRPC service. It carries a check-in, and `Fleets` decides what is in it."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import TypeVar

import grpc

from splitfit_coordinator.daemon.server import Server
from splitfit_coordinator.fleet.fleets import Fleets
from splitfit_coordinator.fleet.publishing import Published, Publishing
from splitfit_coordinator.membership.succession import Succession
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.check_ins import Ask, Excuse, Reply
from splitfit_core.fleet.seals import layout_of
from splitfit_core.fleet.sweeps import Sweep
from splitfit_proto.messages import check_in_pb2
from splitfit_proto.messages.check_in_pb2 import (
    DeviceHello,
    FromDevice,
    Goodbye,
    PublishedModel,
    ToDevice,
)
from splitfit_proto.messages.stream_pb2 import Chunk
from splitfit_proto.transport import limits
from splitfit_proto.transport.channels import ADMITTED
from splitfit_proto.transport.chunks import WORD_BYTES
from splitfit_proto.transport.replies import IncomingReply
from splitfit_proto.transport.sweeps import cut_sweep

log = logging.getLogger(__name__)

Context = grpc.aio.ServicerContext[FromDevice, bytes]
Answer = TypeVar("Answer")

# Pings find a dead link. These free the place of a device that answers pings and nothing else.
_COMPUTING_SECONDS = 3600
_MESSAGE_SECONDS = 120
_DIGEST_CHARACTERS = 64
_SWEEPS_KEPT_CUT = 16


class _HungUpError(Exception):
    """The device ended its side of the call, or does not follow it."""


class CheckIns:
    """Make and use it on one event loop, and close it after the server has stopped."""

    def __init__(
        self, server: Server, fleets: Fleets, publishing: Publishing, succession: Succession
    ) -> None:
        self._server, self._fleets, self._publishing = server, fleets, publishing
        self._succession = succession
        # Each reply waits for the disk. In the shared pool, a crowd would hold up every call.
        self._threads = ThreadPoolExecutor(2, "check-ins")
        self._in_hand: dict[str, asyncio.Task[None]] = {}
        self._room = _Room(limits.MAX_REPLY_BYTES_IN_HAND)
        self._cut: dict[tuple[str, int], list[bytes]] = {}
        # No serialiser, unlike the generated servicer: a sweep is serialised once for all devices.
        check_in: grpc.RpcMethodHandler[FromDevice, bytes]
        check_in = grpc.stream_stream_rpc_method_handler(self._check_in, FromDevice.FromString)
        service = check_in_pb2.DESCRIPTOR.services_by_name["Devices"].full_name
        handler = grpc.method_handlers_generic_handler(service, {"CheckIn": check_in})
        server.grpc.add_generic_rpc_handlers([handler])

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    async def _check_in(self, _: AsyncIterator[FromDevice], context: Context) -> None:
        holder = await self._server.member(context, "device")
        device, fleet = holder.name, holder.fleet
        assert fleet is not None
        if (earlier := self._in_hand.get(device)) is not None:
            earlier.cancel()
        elif len(self._in_hand) >= limits.MAX_CHECK_INS:
            limit = f"splitfit's limit (MAX_CHECK_INS) is {limits.MAX_CHECK_INS:,} at once."
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, limit)
        await context.send_initial_metadata([(ADMITTED, "yes")])
        visit = self._in_hand[device] = asyncio.create_task(self._visit(fleet, device, context))
        try:
            await asyncio.wait([visit])
        finally:
            visit.cancel()
            if self._in_hand.get(device) is visit:
                del self._in_hand[device]
        if visit.cancelled():
            reason = "another device checked in under this one's name"
        elif (error := visit.exception()) is None:
            return
        elif isinstance(error, SplitfitError):
            log.error('the check-in of "%s" failed: %s', device, error)
            reason = f"it {error.shareable}"
        else:
            broke = isinstance(error, _HungUpError | TimeoutError | grpc.aio.BaseError)
            level = logging.DEBUG if broke else logging.ERROR
            log.log(level, 'the check-in of "%s" broke off', device, exc_info=error)
            reason = "the check-in broke off"
        await context.abort(grpc.StatusCode.UNAVAILABLE, reason)

    async def _visit(self, fleet: str, device: str, context: Context) -> None:
        hello = await _hello(context)
        published = self._publishing.published(fleet)
        if published is not None and published.digest != hello.model:
            await _deliver(published, context)
            hello = await _hello(context)
        fleets, asked = self._fleets, set[tuple[str, int]]()

        def next_step() -> Ask | Goodbye:
            ask = fleets.ask(fleet, device, time.time())
            # A reply that was not taken waits for the next check-in, or this one might never end.
            if ask is not None and (ask.sweep.job, ask.sweep.number) not in asked:
                asked.add((ask.sweep.job, ask.sweep.number))
                return ask
            come_back = fleets.goodbye(fleet, device, time.time())
            new_ca = self._succession.under_way()
            return Goodbye(come_back=come_back, jobs=fleets.jobs_of(fleet), new_ca=new_ca)

        def greet() -> Ask | Goodbye:
            model = hello.model[:_DIGEST_CHARACTERS]
            fleets.hello(fleet, device, time.time(), model=model, stays=hello.stays)
            return next_step()

        def take(reply: Reply) -> Ask | Goodbye:
            fleets.take(fleet, device, reply, time.time())
            return next_step()

        step = await self._blocking(greet)
        while isinstance(step, Ask):
            sweep = step.sweep
            head, *chunks = self._messages(sweep)
            # Two messages end to end read as one with the fields of both.
            await _write(context, head + ToDevice(counted=step.counted).SerializeToString())
            for chunk in chunks:
                await _write(context, chunk)
            first = await _read(context, _COMPUTING_SECONDS)
            size = WORD_BYTES * layout_of(sweep).words if sweep.plan.query else 0
            async with self._room.taking(size):
                step = await self._blocking(take, await _reply(sweep, first, context))
        await _write(context, ToDevice(goodbye=step).SerializeToString())
        log.debug('"%s" checked in, and answered %d sweeps', device, len(asked))

    def _messages(self, sweep: Sweep) -> list[bytes]:
        if (key := (sweep.job, sweep.number)) not in self._cut:
            others = [item for item in self._cut.items() if item[0][0] != sweep.job]
            self._cut = dict(others[-_SWEEPS_KEPT_CUT:])
            head, chunks = cut_sweep(sweep)
            messages = ToDevice(sweep=head), *(ToDevice(more=chunk) for chunk in chunks)
            self._cut[key] = [message.SerializeToString() for message in messages]
        return self._cut[key]

    async def _blocking(self, call: Callable[..., Answer], *arguments: object) -> Answer:
        return await asyncio.get_running_loop().run_in_executor(self._threads, call, *arguments)


class _Room:
    """Bytes of replies in memory. One that is larger than all the room is taken alone."""

    def __init__(self, size: int) -> None:
        self._size = self._free = size
        self._queue, self._freed = asyncio.Lock(), asyncio.Event()

    @asynccontextmanager
    async def taking(self, size: int) -> AsyncIterator[None]:
        size = min(size, self._size)
        async with self._queue:
            while self._free < size:
                self._freed.clear()
                await self._freed.wait()
            self._free -= size
        try:
            yield
        finally:
            self._free += size
            self._freed.set()


async def _reply(sweep: Sweep, message: FromDevice, context: Context) -> Reply:
    """One that cannot be read leaves its device out, and harms nobody else."""
    incoming = IncomingReply(sweep)
    try:
        while (reply := incoming.add(message)) is None:
            message = await _read(context, _MESSAGE_SECONDS)
    except SplitfitError as error:
        return Reply(sweep.job, sweep.number, excuse=Excuse("failed", str(error)))
    return reply


async def _deliver(model: Published, context: Context) -> None:
    head = PublishedModel(job=model.job, digest=model.digest)
    await _write(context, ToDevice(model=head).SerializeToString())
    for offset in range(0, len(model.data), limits.CHUNK_BYTES):
        data = model.data[offset : offset + limits.CHUNK_BYTES]
        chunk = Chunk(offset=offset, total=len(model.data), data=data)
        await _write(context, ToDevice(more=chunk).SerializeToString())


async def _hello(context: Context) -> DeviceHello:
    message = await _read(context, _MESSAGE_SECONDS)
    if not message.HasField("hello"):
        raise _HungUpError
    return message.hello


async def _read(context: Context, seconds: float) -> FromDevice:
    async with asyncio.timeout(seconds):
        message: object = await context.read()
    if not isinstance(message, FromDevice):
        raise _HungUpError
    return message


async def _write(context: Context, message: bytes) -> None:
    async with asyncio.timeout(_MESSAGE_SECONDS):
        await context.write(message)
