"""A relay on loopback that counts the bytes of connections, however short-lived."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from splitfit_proto.transport.channels import split_address

_READ_BYTES = 2**16


@dataclass
class Meter:
    address: str = ""
    """Dial this in place of the server."""
    up: int = 0
    down: int = 0


@asynccontextmanager
async def metered(server: str) -> AsyncIterator[Meter]:
    meter, relays = Meter(), set[asyncio.Task[None]]()

    async def copy(source: asyncio.StreamReader, sink: asyncio.StreamWriter, up: bool) -> None:
        with suppress(ConnectionError):
            while data := await source.read(_READ_BYTES):
                meter.up += len(data) * up
                meter.down += len(data) * (not up)
                sink.write(data)
                await sink.drain()
        sink.close()

    async def relay(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        from_server, to_server = await asyncio.open_connection(*split_address(server))
        await asyncio.gather(
            copy(from_client, to_server, True), copy(from_server, to_client, False)
        )

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        relays.add(task := asyncio.create_task(relay(reader, writer)))
        task.add_done_callback(relays.discard)

    listener = await asyncio.start_server(accept, "127.0.0.1", 0)
    meter.address = f"127.0.0.1:{listener.sockets[0].getsockname()[1]}"
    try:
        yield meter
    finally:
        listener.close()
        for task in relays:
            task.cancel()
