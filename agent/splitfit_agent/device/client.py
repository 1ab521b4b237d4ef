"""A device's side of the check-in call. Only a sweep or a new model loads anything heavy."""

import asyncio
import io
from collections.abc import Callable, Iterable
from pathlib import Path

import grpc

from splitfit_agent.device import delivery
from splitfit_agent.membership.identity import Identity
from splitfit_core.errors import SplitfitError
from splitfit_proto.messages.check_in_pb2 import DeviceHello, FromDevice, Goodbye, ToDevice
from splitfit_proto.services.check_in_pb2_grpc import DevicesStub
from splitfit_proto.transport.channels import ADMITTED, write_if_open
from splitfit_proto.transport.limits import MAX_PUBLISHED_NETWORK_BYTES

Answer = Callable[[list[ToDevice]], Iterable[FromDevice]]
"""From a sweep's messages to those of its reply. It runs in a thread."""

_Call = grpc.aio.StreamStreamCall[FromDevice, ToDevice]

# Pings find a dead link. This ends a call to a coordinator that answers pings and nothing else.
_MESSAGE_SECONDS = 600


class BrokenOffError(SplitfitError):
    """The check-in ended before its goodbye. Nothing is lost, and another may be made."""


async def check_in(folder: Path, identity: Identity, answer: Answer, *, stays: bool) -> Goodbye:
    """One call, on a connection of its own. A failure of the call is raised as gRPC's error."""

    async def hello() -> FromDevice:
        held = await asyncio.to_thread(delivery.held, folder)
        return FromDevice(hello=DeviceHello(model=held, stays=stays))

    async with identity.channel() as channel:
        call = DevicesStub(channel).CheckIn()
        # gRPC reports a refusal that crosses a write as an internal error, with no reason.
        if await _is_admitted(call):
            await write_if_open(call, await hello())
        while not (message := await _read(call)).HasField("goodbye"):
            if message.HasField("sweep"):
                for part in await asyncio.to_thread(answer, [message, *await _chunks(call)]):
                    await write_if_open(call, part)
            elif message.HasField("model"):
                model, data = message.model, await _model(call)
                await asyncio.to_thread(delivery.save, folder, model.job, model.digest, data)
                await write_if_open(call, await hello())
            else:
                raise BrokenOffError("the coordinator sent what this device does not know.")
        # To hang up first would cancel the call at the coordinator.
        await call.code()
        return message.goodbye


async def _is_admitted(call: _Call) -> bool:
    try:
        async with asyncio.timeout(_MESSAGE_SECONDS):
            return any(key == ADMITTED for key, _ in await call.initial_metadata())
    except TimeoutError:
        raise BrokenOffError("the coordinator stopped answering.") from None


async def _model(call: _Call) -> bytes:
    chunks = await _chunks(call, MAX_PUBLISHED_NETWORK_BYTES)
    chunks.reverse()
    # Each chunk is let go once it is copied, so a large network is held once.
    with io.BytesIO() as data:
        while chunks:
            data.write(chunks.pop().more.data)
        return data.getvalue()


async def _chunks(call: _Call, most: int | None = None) -> list[ToDevice]:
    messages, size = list[ToDevice](), 0
    while not messages or size < messages[0].more.total:
        messages.append(message := await _read(call))
        chunk = message.more
        stalled = not chunk.data and chunk.total > 0
        if not message.HasField("more") or chunk.offset != size or stalled:
            raise BrokenOffError("the parts of the coordinator's message are out of order.")
        if most is not None and chunk.total > most:
            raise BrokenOffError(f"the coordinator's model is over {most:,} bytes long.")
        size += len(chunk.data)
    return messages


async def _read(call: _Call) -> ToDevice:
    try:
        async with asyncio.timeout(_MESSAGE_SECONDS):
            message = await call.read()
    except TimeoutError:
        raise BrokenOffError("the coordinator stopped answering.") from None
    if not isinstance(message, ToDevice):
        raise BrokenOffError("the coordinator hung up.")
    return message
