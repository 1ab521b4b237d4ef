"""The gRPC server: one port, on which every connection is mutual TLS."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator
from contextlib import suppress

import grpc
from grpc_health.v1 import health, health_pb2_grpc  # type: ignore[import-untyped]

from splitfit_coordinator.membership.authority import Authority
from splitfit_coordinator.membership.enrolment import Enrolment
from splitfit_coordinator.membership.gate import AnyContext, Gate
from splitfit_coordinator.protocol.hub import Context, Hub
from splitfit_core.errors import InputError, SplitfitError
from splitfit_proto.messages import stream_pb2
from splitfit_proto.messages.stream_pb2 import FromSite
from splitfit_proto.services.enrolment_pb2_grpc import add_EnrolmentServicer_to_server
from splitfit_proto.transport import certificates
from splitfit_proto.transport.certificates import Holder, Role, key_to_pem, to_pem
from splitfit_proto.transport.channels import server_options, split_address


class Server:
    """Make and use it on one event loop. Add services to `grpc` before it starts."""

    def __init__(self, authority: Authority) -> None:
        self.hub = Hub()
        self.grpc = grpc.aio.server(options=server_options())
        self._authority = authority
        self._gate = Gate(authority)
        self._watching: asyncio.Task[None] | None = None
        self._enrolment = Enrolment(authority, self._gate)
        add_EnrolmentServicer_to_server(self._enrolment, self.grpc)
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self.grpc)
        # No serialiser, unlike the generated servicer: a request is serialised once for all sites.
        attend: grpc.RpcMethodHandler[FromSite, bytes]
        attend = grpc.stream_stream_rpc_method_handler(self._attend, FromSite.FromString)
        service = stream_pb2.DESCRIPTOR.services_by_name["Sites"].full_name
        handler = grpc.method_handlers_generic_handler(service, {"Attend": attend})
        self.grpc.add_generic_rpc_handlers([handler])

    async def start(self, listen: str, advertise: str | None = None) -> int:
        """Listen, and return the port. `advertise` is the HOST or HOST:PORT that others dial.

        Sites that join forget every job that is not running, so run resumed jobs first.
        """
        _public_address(listen, advertise, port=1)  # A bad option is refused before a port is held.
        try:
            port = self.grpc.add_secure_port(listen, _renewing_credentials(self._authority))
        except RuntimeError:
            raise SplitfitError(f"cannot listen on {listen}; is the port in use?") from None
        await self.grpc.start()
        self._watching = asyncio.create_task(self._gate.watch())
        self._authority.advertise(_public_address(listen, advertise, port))
        return port

    async def stop(self) -> None:
        """Hang up. Sites are not told that any job has ended, so jobs can be resumed."""
        await self._health.enter_graceful_shutdown()
        if self._watching is not None:
            self._watching.cancel()
            await asyncio.wait([self._watching])
        self.hub.hang_up()
        # The grace lets the streams close with that reason, and ends as soon as they have.
        await self.grpc.stop(grace=1)
        self._enrolment.close()

    async def caller(self, context: AnyContext, role: Role) -> str:
        """The name of the `member`."""
        return (await self.member(context, role)).name

    async def member(self, context: AnyContext, role: Role) -> Holder:
        """Who calls. The call is aborted if it has no such role, or once it is revoked.

        Await this first, in the handler's own task: revoking cancels that task.
        """
        holder = await self._gate.admit(context)
        if holder.role != role:
            reason = f'"{holder.name}" is {_a(holder.role)}, and only {_a(role)} may do this.'
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, reason)
        return holder

    async def _attend(self, messages: AsyncIterator[FromSite], context: Context) -> None:
        site = await self.caller(context, "agent")
        new_ca = self._authority.succession.under_way()
        await self.hub.attend(site, messages, context, new_ca=new_ca)


def _a(role: Role) -> str:
    return "a device" if role == "device" else f"an {role}"


def _renewing_credentials(authority: Authority) -> grpc.ServerCredentials:
    since = due = 0.0
    trusted = authority.succession.trusted()

    def issue() -> grpc.ServerCertificateConfiguration:
        nonlocal since, due, trusted
        trusted = authority.succession.trusted()
        # If the clock is set back past this, members may find the certificate not valid yet.
        since = time.time() - certificates.CLOCK_SKEW_SECONDS / 2
        certificate, key = authority.certify_server()
        due = certificates.renewal_time(certificate)
        pair = key_to_pem(key), to_pem(certificate)
        roots = b"".join(map(to_pem, (authority.ca, *trusted[1:])))
        return grpc.ssl_server_certificate_configuration([pair], roots)

    def before_handshake() -> grpc.ServerCertificateConfiguration | None:
        with suppress(SplitfitError):  # The call that follows says why the records cannot be read.
            if not since <= time.time() < due or trusted != authority.succession.trusted():
                return issue()
        return None

    return grpc.dynamic_ssl_server_credentials(
        issue(),
        before_handshake,  # type: ignore[arg-type]  # The stubs omit None, which means no change.
        require_client_authentication=True,
    )


def _public_address(listen: str, advertise: str | None, port: int) -> str:
    host, _ = split_address(listen)
    if advertise is None:
        return f"{socket.gethostname() if host in ('0.0.0.0', '[::]') else host}:{port}"
    address = advertise if ":" in advertise.rpartition("]")[2] else f"{advertise}:{port}"
    if split_address(address)[1] == 0:
        raise InputError(f'nobody can dial "{advertise}"; leave out the port to use the real one.')
    return address
