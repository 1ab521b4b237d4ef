"""The gRPC client: it dials the coordinator, holds one stream, and dials again when it breaks."""

import asyncio
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NoReturn

import grpc

from splitfit_agent.daemon.heap import trimmed_if_heavy
from splitfit_agent.daemon.protocol import SiteProtocol
from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.staying import Redialler, keep_renewed
from splitfit_proto.messages.stream_pb2 import DESCRIPTOR, ToSite
from splitfit_proto.transport.outbox import Outbox

_ATTEND = f"/{DESCRIPTOR.services_by_name['Sites'].full_name}/Attend"
_DECISION_SECONDS = 0.5


class Client:
    def __init__(
        self, protocol: SiteProtocol, identity: Identity, thread: ThreadPoolExecutor | None = None
    ) -> None:
        """Agents in one process may share one `thread`, where hundreds would fight for the GIL."""
        self._shared_thread = thread
        self._protocol = protocol
        self._identity = identity
        self._redialler = Redialler(identity)
        # A thread for each job keeps its messages in order, across streams too, and keeps a slow
        # job from holding up the others.
        self._threads: dict[str, ThreadPoolExecutor] = {}

    async def run(self) -> NoReturn:
        """Serve until cancelled. Raises RefusedError if only a new invitation can help."""
        try:
            await self._redialler.run(self._attend)
        finally:
            for job in list(self._threads):
                self._release_thread(job, cancel=True)

    async def _attend(self) -> None:
        # Answers go only to the stream that asked. A new stream is asked again.
        outbox: Outbox[bytes] = Outbox()
        async with self._identity.channel() as channel:
            # No serialiser, unlike the generated stub: the audit has measured the bytes already.
            attend: grpc.aio.StreamStreamMultiCallable[bytes, ToSite]
            attend = channel.stream_stream(_ATTEND, response_deserializer=ToSite.FromString)
            call = attend()
            tasks = [asyncio.create_task(outbox.drain_into(call.write))]
            try:
                async for message in call:
                    if message.HasField("welcome"):
                        self._redialler.connected()
                        self._protocol.coordinator_revision = message.welcome.revision
                        if len(tasks) == 1:
                            new_ca = message.welcome.new_ca
                            renewing = keep_renewed(self._identity, asks_for_ca=new_ca)
                            tasks.append(asyncio.create_task(renewing))
                            tasks.append(asyncio.create_task(self._resume_held(outbox)))
                        for end in self._protocol.missed_ends(message.welcome, *self._threads):
                            self._hand_over(end, outbox)
                    else:
                        self._hand_over(message, outbox)
            finally:
                for task in tasks:
                    task.cancel()
                # A write fails only when the stream has, and reading reports that.
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _resume_held(self, outbox: Outbox[bytes]) -> NoReturn:
        """The owner decides in another process, so the agent has to look."""
        loop = asyncio.get_running_loop()

        def resume(job: str) -> None:
            with trimmed_if_heavy():
                if answers := self._protocol.resume(job):
                    loop.call_soon_threadsafe(outbox.put, job, answers)

        looks: dict[str, Future[None]] = {}
        while True:
            await asyncio.sleep(_DECISION_SECONDS)
            looks = {job: look for job, look in looks.items() if not look.done()}
            for job in self._protocol.held_jobs():
                if job in self._threads and job not in looks:
                    looks[job] = self._threads[job].submit(resume, job)

    def _hand_over(self, message: ToSite, outbox: Outbox[bytes]) -> None:
        job, loop = message.job, asyncio.get_running_loop()
        if job not in self._threads:
            self._threads[job] = self._shared_thread or ThreadPoolExecutor(1, f"job {job}")

        def answer() -> None:
            with trimmed_if_heavy():
                if answers := self._protocol.receive(message):
                    loop.call_soon_threadsafe(outbox.put, job, answers)

        self._threads[job].submit(answer)
        if message.HasField("end"):
            self._release_thread(job, cancel=False)

    def _release_thread(self, job: str, cancel: bool) -> None:
        if (thread := self._threads.pop(job)) is not self._shared_thread:
            thread.shutdown(wait=False, cancel_futures=cancel)
