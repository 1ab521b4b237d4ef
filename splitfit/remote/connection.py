"""An analyst's connection to a coordinator. Calls block, and Ctrl-C interrupts them."""

import secrets
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeVar

import grpc

from splitfit.remote import coordinator_folder, inviting
from splitfit.remote.own_loop import OwnLoop
from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.refusals import RefusedError, StrangerError
from splitfit_coordinator.membership.authority import TOKEN_SECONDS, Authority
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.fleet.status import DeviceStatus, FleetStatus
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.status import JobStatus, SiteStatus
from splitfit_core.results.model import Progress
from splitfit_core.results.result import KINDS, Result
from splitfit_proto.messages import jobs_pb2 as wire
from splitfit_proto.messages import structs_pb2
from splitfit_proto.services.jobs_pb2_grpc import JobsStub
from splitfit_proto.transport.limits import LARGEST_CHUNK_BYTES
from splitfit_proto.transport.structs import from_message, to_message

if TYPE_CHECKING:
    from splitfit_proto.services.jobs_pb2_grpc import JobsAsyncStub

Answer = TypeVar("Answer")
Call = Callable[["JobsAsyncStub"], Awaitable[Answer]]

_CALL_SECONDS = 60
# Long enough for a coordinator that a script started a moment ago.
_PATIENCE_SECONDS = 5.0
_REDIAL_SECONDS = 0.5

_BROKEN_LINK = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    # A stream that a stopping coordinator cuts can end with either of these.
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.INTERNAL,
)


class UnreachableError(SplitfitError):
    """The coordinator does not answer now. It may later."""


class _EarlierReleaseError(SplitfitError):
    """The coordinator does not have the call."""


@dataclass(frozen=True)
class Update:
    status: JobStatus | None
    """None while the coordinator does not answer."""
    progress: Sequence[Progress] = ()


class Connection:
    """`folder` is an analyst's state folder, or for the operator the coordinator's own."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.read_from_disk = False
        """The operator's last answer came from the folder, as the coordinator gave none."""
        self._is_operator = coordinator_folder.is_one(folder)
        self._identity = (
            coordinator_folder.operator_identity(folder)
            if self._is_operator
            else Identity.load(folder, "analyst")
        )
        self._loop = OwnLoop("connection")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Jobs go on without it."""
        self._loop.close(_CALL_SECONDS)

    def submit(
        self,
        spec: FitSpec,
        sites: Sequence[str] = (),
        deadline: float | None = None,
        grace: float | None = None,
        key: str | None = None,
        start: bytes = b"",
    ) -> JobStatus:
        """No `sites` means all that are enrolled. The same `key` again gives the same job."""
        request = wire.SubmitRequest(
            key=key or secrets.token_hex(16),
            sites=sites,
            deadline=deadline,
            grace=grace,
            fit=to_message(spec, structs_pb2.FitSpec),
        )
        if start:
            # No time limit suits every size of file and every link.
            status = self._query(lambda stub: stub.SubmitWithWeights(_parts(request, start)))
        else:
            status = self._query(lambda stub: stub.Submit(request, timeout=_CALL_SECONDS))
        return from_message(status, JobStatus)

    def run(
        self,
        spec: FitSpec,
        sites: Sequence[str],
        deadline: float | None,
        grace: float | None,
        on_progress: Callable[[Progress], None],
        start: bytes = b"",
    ) -> Result:
        """Submit a job and wait for it."""
        job = self.submit(spec, sites, deadline, grace, start=start).id
        for update in self.watch(job):
            for progress in update.progress:
                on_progress(progress)
        return self.result(job)

    def cancel(self, job: str) -> JobStatus:
        request = wire.JobRequest(job=job)
        status = self._query(lambda stub: stub.Cancel(request, timeout=_CALL_SECONDS))
        return from_message(status, JobStatus)

    def delete(self, job: str) -> None:
        """Delete a job that has ended, with its result, as `splitfit delete` does."""
        # No time limit suits every size of store.
        self._query(lambda stub: stub.Delete(wire.JobRequest(job=job)))

    def status(self, job: str) -> JobStatus:
        async def call(stub: "JobsAsyncStub") -> JobStatus:
            status = await stub.GetJob(wire.JobRequest(job=job), timeout=_CALL_SECONDS)
            return from_message(status, JobStatus)

        return self._read(call, lambda: coordinator_folder.status(self.folder, job))

    def jobs(self, most_ended: int | None = None) -> list[JobStatus]:
        async def call(stub: "JobsAsyncStub") -> list[JobStatus]:
            rows = stub.ListJobs(wire.ListJobsRequest(most_ended=most_ended), timeout=_CALL_SECONDS)
            return [from_message(row, JobStatus) async for row in rows]

        return self._read(call, lambda: coordinator_folder.jobs(self.folder, most_ended))

    def sites(self) -> list[SiteStatus]:
        async def call(stub: "JobsAsyncStub") -> list[SiteStatus]:
            rows = stub.ListSites(wire.ListSitesRequest(), timeout=_CALL_SECONDS)
            return [from_message(row, SiteStatus) async for row in rows]

        return self._read(call, lambda: coordinator_folder.sites(self.folder))

    def fleets(self) -> list[FleetStatus]:
        async def call(stub: "JobsAsyncStub") -> list[FleetStatus]:
            rows = stub.ListFleets(wire.ListFleetsRequest(), timeout=_CALL_SECONDS)
            return [from_message(row, FleetStatus) async for row in rows]

        with suppress(_EarlierReleaseError):
            return self._read(call, lambda: coordinator_folder.fleets(self.folder))
        return []

    def devices(self, fleet: str) -> list[DeviceStatus]:
        async def call(stub: "JobsAsyncStub") -> list[DeviceStatus]:
            rows = stub.ListDevices(wire.ListDevicesRequest(fleet=fleet), timeout=_CALL_SECONDS)
            return [from_message(row, DeviceStatus) async for row in rows]

        return self._read(call, lambda: coordinator_folder.devices(self.folder, fleet))

    def publish(self, job: str, fleet: str) -> FleetStatus:
        """Each device saves the job's model when it next checks in."""
        request = wire.PublishRequest(job=job, fleet=fleet)
        status = self._query(lambda stub: stub.Publish(request, timeout=_CALL_SECONDS))
        return from_message(status, FleetStatus)

    def invite(
        self,
        name: str,
        *,
        analyst: bool = False,
        fleet: bool = False,
        uses: int | None = None,
        expires: float = TOKEN_SECONDS,
        replace: bool = False,
    ) -> str:
        """A token that lasts `expires` seconds, as from `splitfit invite`."""
        inviting.check_invitation(name, analyst=analyst, fleet=fleet, uses=uses)
        with self._authority() as authority:
            return inviting.invite(
                authority, name, expires, analyst=analyst, fleet=fleet, uses=uses, replace=replace
            )

    def revoke(self, name: str, *, tokens: bool = False, fleet: bool = False) -> None:
        """As `splitfit revoke`."""
        with self._authority() as authority:
            if fleet:
                authority.fleets.revoke(name)
            elif tokens:
                authority.fleets.stop_tokens(name)
            else:
                authority.revoke(name)

    def result(self, job: str) -> Result:
        """A job that failed raises the error that the same fit would raise here."""
        _require_done(self.status(job))

        async def call(stub: "JobsAsyncStub") -> list[tuple[str, bytes]]:
            download = stub.Download(wire.JobRequest(job=job))
            return [(part.kind, part.data) async for part in download]

        parts = self._read(call, lambda: coordinator_folder.result(self.folder, job))
        kind = KINDS.get(parts[0][0]) if parts else None
        if kind is None:
            raise SplitfitError(f"the result of job {job} is of an unknown kind; upgrade splitfit.")
        return kind.from_bytes(b"".join(data for _, data in parts))

    def watch(self, job: str) -> Iterator[Update]:
        """Updates, at least one a second, until the job ends. A coordinator is always awaited."""
        after_round = 0
        while True:
            updates = self._updates(wire.WatchRequest(job=job, after_round=after_round))
            with suppress(UnreachableError):
                while (update := self._loop.run(_next(updates))) is not None:
                    yield update
                    if update.status is not None and update.status.ended:
                        self._loop.run(_next(updates))  # Lets the call close.
                        return
                    after_round = update.progress[-1].round if update.progress else after_round
            yield Update(None)
            time.sleep(_REDIAL_SECONDS)

    async def _updates(self, request: wire.WatchRequest) -> AsyncGenerator[Update, None]:
        with self._explaining():
            async with await self._dial() as channel:
                progress: list[Progress] = []
                async for update in JobsStub(channel).Watch(request):
                    progress += (from_message(entry, Progress) for entry in update.progress)
                    if update.HasField("status"):
                        yield Update(from_message(update.status, JobStatus), progress)
                        progress = []

    def _authority(self) -> closing[Authority]:
        if not self._is_operator:
            raise InputError(
                "only the operator invites and revokes: connect to the coordinator's folder."
            )
        return closing(Authority(self.folder))

    def _read(self, call: Call[Answer], from_disk: Callable[[], Answer]) -> Answer:
        if not self._is_operator:
            return self._query(call)
        self.read_from_disk = False
        with suppress(UnreachableError):
            return self._query(call, once=True)
        self.read_from_disk = True
        return from_disk()

    def _query(self, call: Call[Answer], once: bool = False) -> Answer:
        """Every call may safely be made twice."""

        async def attempt() -> Answer:
            with self._explaining():
                async with await self._dial() as channel:
                    return await call(JobsStub(channel))

        give_up = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                return self._loop.run(attempt())
            except UnreachableError:
                if once or time.monotonic() >= give_up:
                    raise
            time.sleep(_REDIAL_SECONDS)

    async def _dial(self) -> grpc.aio.Channel:
        # The certificate is still good when it is due, and if it is not, the call will say so.
        with suppress(SplitfitError):
            await self._identity.renew_if_due()
        return self._identity.channel()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        # Not an async generator: a closing loop would close it and `_updates` both at once.
        try:
            yield
        except grpc.aio.AioRpcError as error:
            raise self._explain(error) from None

    def _explain(self, error: grpc.aio.AioRpcError) -> SplitfitError:
        if error.code() == grpc.StatusCode.INVALID_ARGUMENT:
            return InputError(error.details() or "")
        if error.code() == grpc.StatusCode.FAILED_PRECONDITION:
            return SplitfitError(error.details() or "")
        if error.code() == grpc.StatusCode.UNIMPLEMENTED:
            return _EarlierReleaseError("the coordinator's release cannot do this; upgrade it.")
        explained = self._identity.explain(error)
        if error.code() in _BROKEN_LINK and not isinstance(explained, RefusedError | StrangerError):
            return UnreachableError(str(explained))
        return explained


def _parts(request: wire.SubmitRequest, weights: bytes) -> Iterator[wire.SubmitPart]:
    yield wire.SubmitPart(request=request)
    for begin in range(0, len(weights), LARGEST_CHUNK_BYTES):
        yield wire.SubmitPart(weights=weights[begin : begin + LARGEST_CHUNK_BYTES])


async def _next(updates: AsyncGenerator[Update, None]) -> Update | None:
    return await anext(updates, None)


def _require_done(status: JobStatus) -> None:
    if status.stage == "failed":
        raise (InputError if status.bad_input else SplitfitError)(status.error)
    if status.stage == "cancelled":
        raise SplitfitError(f"job {status.id} was cancelled.")
    if not status.ended:
        raise SplitfitError(
            f"job {status.id} has no result yet: it is {status.stage}, in round {status.round}; "
            "--wait follows it to its end."
        )
