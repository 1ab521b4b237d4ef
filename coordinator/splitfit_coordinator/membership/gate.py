"""The gate knows each caller by its certificate, and cuts the calls of one that stops belonging."""

import asyncio
import logging
from contextlib import suppress
from typing import Any, NoReturn

import grpc
from cryptography import x509

from splitfit_coordinator.membership.authority import Authority, NotAdmittedError
from splitfit_core.errors import SplitfitError
from splitfit_proto.transport.certificates import Holder

log = logging.getLogger(__name__)

AnyContext = grpc.aio.ServicerContext[Any, Any]

# Another process may revoke, so there is no event to wait for.
_POLL_SECONDS = 0.5
_CHANGED = "its CA is being replaced, so every member connects again."

_Trusted = tuple[x509.Certificate, ...]


async def _presented(context: AnyContext) -> tuple[Holder, x509.Certificate]:
    """The caller's certificate, which TLS has verified against the CA."""
    try:
        [pem] = context.auth_context()["x509_pem_cert"]
        certificate = x509.load_pem_x509_certificate(pem)
        holder = Holder.of(certificate)
    except (KeyError, ValueError, SplitfitError):
        await context.abort(grpc.StatusCode.UNAUTHENTICATED, "the call has no client certificate.")
    return holder, certificate


class Gate:
    def __init__(self, authority: Authority) -> None:
        self._authority = authority
        self._calls: dict[asyncio.Task[Any], tuple[Holder, AnyContext, _Trusted]] = {}

    async def presented(self, context: AnyContext) -> tuple[Holder, x509.Certificate, _Trusted]:
        """Who calls, and the CAs that count now. A connection may outlast the one it began with."""
        holder, certificate = await _presented(context)
        try:
            trusted = self._authority.succession.trusted()
        except SplitfitError as error:
            log.error("%s", error)
            await context.abort(grpc.StatusCode.UNAVAILABLE, f"it {error.shareable}")
        if all(certificate.issuer != ca.subject for ca in trusted):
            await context.abort(grpc.StatusCode.UNAVAILABLE, _CHANGED)
        return holder, certificate, trusted

    async def admit(self, context: AnyContext) -> Holder:
        """Abort the call unless it is a member's. Await this in the handler's own task."""
        holder, _, trusted = await self.presented(context)
        try:
            await asyncio.to_thread(self._authority.admit, holder)
        except NotAdmittedError as error:
            log.warning("refused a call from %s: %s", context.peer(), error)
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, str(error))
        except SplitfitError as error:
            log.error("%s", error)
            await context.abort(grpc.StatusCode.UNAVAILABLE, f"it {error.shareable}")
        handler = asyncio.current_task()
        assert handler is not None
        self._calls[handler] = holder, context, trusted
        handler.add_done_callback(lambda done: self._calls.pop(done, None))
        return holder

    async def watch(self) -> NoReturn:
        async with asyncio.TaskGroup() as cutting:
            while True:
                await asyncio.sleep(_POLL_SECONDS)
                if not (calls := list(self._calls.items())):
                    continue
                callers = {holder for _, (holder, _, _) in calls}
                try:
                    admitted = await asyncio.to_thread(self._authority.admitted, callers)
                    trusted = self._authority.succession.trusted()
                except SplitfitError as error:
                    log.error("cannot look for revocations: %s", error)
                    continue
                for handler, (holder, context, then) in calls:
                    # Agents ask about the CA when they connect, and may otherwise stay for months.
                    stale = then != trusted if holder.role == "agent" else then[0] != trusted[0]
                    if (stale or holder not in admitted) and handler in self._calls:
                        del self._calls[handler]
                        handler.cancel()
                        cutting.create_task(self._tell_why(holder, context, holder in admitted))

    async def _tell_why(self, holder: Holder, context: AnyContext, belongs: bool) -> None:
        code, reason = grpc.StatusCode.UNAVAILABLE, _CHANGED
        if not belongs:
            code = grpc.StatusCode.UNAUTHENTICATED
            reason = f'the certificate of "{holder.name}" was revoked, was replaced or has expired.'
            log.warning("cut a call: %s", reason)
        # An abort always raises. It waits on a peer that reads nothing, which is cut off already.
        with suppress(Exception):
            async with asyncio.timeout(5):
                await context.abort(code, reason)
