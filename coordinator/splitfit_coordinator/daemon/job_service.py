"""The analysts' gRPC service: who may ask, and what a request means."""

import asyncio
import io
import math
import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

import grpc
from google.protobuf.message import Message

from splitfit_coordinator.daemon.server import Server
from splitfit_coordinator.jobs.fleet_roster import FleetRoster
from splitfit_coordinator.jobs.queue import Jobs
from splitfit_coordinator.jobs.sites import choose, site_statuses
from splitfit_coordinator.membership.gate import AnyContext
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.status import OPERATOR, SiteStatus
from splitfit_core.results import weights
from splitfit_proto.messages import jobs_pb2 as wire
from splitfit_proto.services.jobs_pb2_grpc import JobsServicer, add_JobsServicer_to_server
from splitfit_proto.transport.structs import from_message, has_unknown_fields, to_message
from splitfit_state.database import StorageError

_WAITS = ("deadline", "grace")
_MOST_KEY_CHARACTERS = 128
# A long history would not fit in one message.
_ROUNDS_IN_AN_UPDATE = 10_000


class _Caller(NamedTuple):
    name: str
    owner: str

    @property
    def scope(self) -> str | None:
        """Whose jobs the caller may see. None is everyone's."""
        return None if self.name == OPERATOR else self.owner


def add_job_service(server: Server, jobs: Jobs, roster: FleetRoster) -> None:
    add_JobsServicer_to_server(_JobService(server, jobs, roster), server.grpc)


class _JobService(JobsServicer):
    def __init__(self, server: Server, jobs: Jobs, roster: FleetRoster) -> None:
        self._server = server
        self._jobs = jobs
        self._roster = roster
        self._authority = roster.authority

    async def Submit(self, request: wire.SubmitRequest, context: AnyContext) -> wire.JobStatus:
        async with self._answering(request, context) as caller:
            return await self._submit(request, caller)

    async def SubmitWithWeights(
        self, parts: AsyncIterator[wire.SubmitPart], context: AnyContext
    ) -> wire.JobStatus:
        # The caller is admitted before any part is read.
        async with self._answering(wire.SubmitPart(), context) as caller:
            request, received = None, io.BytesIO()
            async for part in parts:
                _refuse_unknown(part)
                request = part.request if request is None else request
                weights.check_size(received.tell() + len(part.weights))
                received.write(part.weights)
            return await self._submit(request or wire.SubmitRequest(), caller, received.getvalue())

    async def GetJob(self, request: wire.JobRequest, context: AnyContext) -> wire.JobStatus:
        async with self._answering(request, context) as caller:
            return to_message(await self._jobs.status(request.job, caller.scope), wire.JobStatus)

    async def Watch(
        self, request: wire.WatchRequest, context: AnyContext
    ) -> AsyncIterator[wire.JobUpdate]:
        async with self._answering(request, context) as caller:
            changes = self._jobs.watch(request.job, caller.scope, request.after_round)
            async for status, progress in changes:
                rounds = [to_message(entry, wire.Progress) for entry in progress]
                while len(rounds) > _ROUNDS_IN_AN_UPDATE:
                    yield wire.JobUpdate(progress=rounds[:_ROUNDS_IN_AN_UPDATE])
                    del rounds[:_ROUNDS_IN_AN_UPDATE]
                yield wire.JobUpdate(status=to_message(status, wire.JobStatus), progress=rounds)

    async def Download(
        self, request: wire.JobRequest, context: AnyContext
    ) -> AsyncIterator[wire.ResultPart]:
        async with self._answering(request, context) as caller:
            async for kind, data in self._jobs.result(request.job, caller.scope):
                yield wire.ResultPart(kind=kind, data=data)

    async def Cancel(self, request: wire.JobRequest, context: AnyContext) -> wire.JobStatus:
        async with self._answering(request, context) as caller:
            return to_message(await self._jobs.cancel(request.job, caller.scope), wire.JobStatus)

    async def Delete(self, request: wire.JobRequest, context: AnyContext) -> wire.Deleted:
        async with self._answering(request, context) as caller:
            await self._jobs.retention.delete(request.job, caller.scope, caller.name)
            return wire.Deleted()

    async def ListJobs(
        self, request: wire.ListJobsRequest, context: AnyContext
    ) -> AsyncIterator[wire.JobStatus]:
        async with self._answering(request, context) as caller:
            most_ended = request.most_ended if request.HasField("most_ended") else None
            for status in await self._jobs.statuses(caller.scope, most_ended):
                yield to_message(status, wire.JobStatus)

    async def ListSites(
        self, request: wire.ListSitesRequest, context: AnyContext
    ) -> AsyncIterator[wire.SiteStatus]:
        async with self._answering(request, context):
            for site in await self._sites():
                yield to_message(site, wire.SiteStatus)

    async def ListFleets(
        self, request: wire.ListFleetsRequest, context: AnyContext
    ) -> AsyncIterator[wire.FleetStatus]:
        async with self._answering(request, context):
            for fleet in await asyncio.to_thread(self._roster.statuses):
                yield to_message(fleet, wire.FleetStatus)

    async def ListDevices(
        self, request: wire.ListDevicesRequest, context: AnyContext
    ) -> AsyncIterator[wire.DeviceStatus]:
        async with self._answering(request, context):
            for device in await asyncio.to_thread(self._roster.devices, request.fleet):
                yield to_message(device, wire.DeviceStatus)

    async def Publish(self, request: wire.PublishRequest, context: AnyContext) -> wire.FleetStatus:
        job, fleet = request.job, request.fleet
        async with self._answering(request, context) as caller:
            await asyncio.to_thread(self._authority.fleets.require, fleet)
            if (stage := (await self._jobs.status(job, caller.scope)).stage) != "done":
                raise SplitfitError(f'job {job} has no model to publish: its state is "{stage}".')
            model = bytearray()
            async for kind, data in self._jobs.result(job, caller.scope):
                if kind not in ("model", "network"):
                    raise InputError(
                        f"job {job} gave a {kind}; publish one from `splitfit fit` or `train`."
                    )
                model += data
            publish = self._roster.publishing.publish
            await asyncio.to_thread(publish, fleet, job, bytes(model), caller.name)
            return to_message(await asyncio.to_thread(self._roster.status, fleet), wire.FleetStatus)

    async def _submit(
        self, request: wire.SubmitRequest, caller: _Caller, start: bytes = b""
    ) -> wire.JobStatus:
        if not 1 <= len(request.key) <= _MOST_KEY_CHARACTERS:
            raise InputError(f"a job's key must have 1 to {_MOST_KEY_CHARACTERS} characters.")
        state = _first_state(request, caller.name, await self._sites())
        if await asyncio.to_thread(weights.digest, start) != state.spec.start:
            raise InputError("the weights that came with the job are not those that it names.")
        status = await self._jobs.submit(state, request.key, caller.owner, start)
        return to_message(status, wire.JobStatus)

    async def _sites(self) -> list[SiteStatus]:
        connected = self._server.hub.sites, self._roster.connected_keepers()
        return await asyncio.to_thread(site_statuses, self._authority, *connected)

    @asynccontextmanager
    async def _answering(self, request: Message, context: AnyContext) -> AsyncIterator[_Caller]:
        """Yields the analyst, and turns our errors into gRPC's."""
        holder = await self._server.member(context, "analyst")
        try:
            _refuse_unknown(request)
            yield _Caller(holder.name, await asyncio.to_thread(self._authority.owner, holder))
        except InputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        except StorageError as error:
            await context.abort(grpc.StatusCode.FAILED_PRECONDITION, f"the coordinator {error}")
        except SplitfitError as error:
            await context.abort(grpc.StatusCode.FAILED_PRECONDITION, str(error))


def _refuse_unknown(request: Message) -> None:
    if has_unknown_fields(request):
        raise InputError(
            "the request has an option that this coordinator does not know; upgrade it."
        )


def _first_state(
    request: wire.SubmitRequest, analyst: str, enrolled: Sequence[SiteStatus]
) -> JobState:
    if request.WhichOneof("work") != "fit":
        raise InputError("the request names nothing to fit.")
    spec = from_message(request.fit, FitSpec)
    waits = {field.name: value for field, value in request.ListFields() if field.name in _WAITS}
    sites = tuple(request.sites) if spec.fleet else choose(request.sites, enrolled)
    state = JobState(secrets.token_hex(6), spec, sites, analyst=analyst, **waits)
    if not 0 < state.deadline < math.inf:
        raise InputError(f"--deadline must be finite and above 0, but is {state.deadline:g} s.")
    if not 0 <= state.grace < math.inf:
        raise InputError(f"--grace must be finite and not negative, but is {state.grace:g} s.")
    return state
