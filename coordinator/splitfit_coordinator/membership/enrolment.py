"""The service that issues and renews members' certificates."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import grpc
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec

from splitfit_coordinator.membership.authority import Authority, NotAdmittedError
from splitfit_coordinator.membership.gate import AnyContext, Gate
from splitfit_coordinator.membership.standing import FullError
from splitfit_core.errors import SplitfitError
from splitfit_proto.messages.enrolment_pb2 import Caller, CertificateRequest, Issued, Succession
from splitfit_proto.services.enrolment_pb2_grpc import EnrolmentServicer
from splitfit_proto.transport import limits
from splitfit_proto.transport.certificates import CURVE, Holder, PublicKey, fingerprint, to_der

log = logging.getLogger(__name__)

_WINDOW_SECONDS = 60

_Answer = TypeVar("_Answer")


class _Ration:
    """Counts each caller's tries, afresh in every window of time."""

    def __init__(self) -> None:
        self._tries: Counter[Holder] = Counter()
        self._opened = time.monotonic()

    def count(self, caller: Holder, seconds: float) -> int:
        if time.monotonic() - self._opened > seconds:
            self._tries.clear()
            self._opened = time.monotonic()
        self._tries[caller] += 1
        return self._tries[caller]


class Enrolment(EnrolmentServicer):
    def __init__(self, authority: Authority, gate: Gate) -> None:
        self._authority = authority
        self._gate = gate
        # Each enrolment waits for the disk. In the shared pool, a crowd would hold up every call.
        self._thread = ThreadPoolExecutor(1, "enrolment")
        self._waiting = 0
        self._attempts = _Ration()
        self._devices = _Ration()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    async def Enrol(self, request: CertificateRequest, context: AnyContext) -> Issued:
        holder, _, _ = await self._gate.presented(context)
        key = _proven_key(request.request)
        # A fleet's devices share a token, and one that is stuck must not use up the others' tries.
        joiner = holder.device(key) if holder.guest and holder.fleet and key else holder
        await self._ration(joiner, context, token=None if joiner is holder else holder)
        if key is None:
            fault = "the request is not signed by a P-256 key."
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, fault)
        issued = await self._issue(self._authority.enrol, holder, key, context)
        log.info('%s "%s" enrolled with key %s', holder.role, joiner.name, fingerprint(key))
        return Issued(certificate=to_der(issued))

    async def Renew(self, request: Caller, context: AnyContext) -> Issued:
        holder, certificate, _ = await self._gate.presented(context)
        await self._ration(holder, context)
        issued = await self._issue(self._authority.renew, holder, certificate.public_key(), context)
        log.info('%s "%s" renewed its certificate', holder.role, holder.name)
        return Issued(certificate=to_der(issued))

    async def Check(self, request: Caller, context: AnyContext) -> Caller:
        await self._gate.admit(context)
        return Caller()

    async def Follow(self, request: Caller, context: AnyContext) -> Succession:
        holder, certificate, trusted = await self._gate.presented(context)
        if len(trusted) == 1:
            return Succession(ca=to_der(trusted[0]))

        def offer(holder: Holder, key: PublicKey) -> Succession:
            member, succession = self._authority.record(holder, key), self._authority.succession
            if (successor := succession.successor()) is None:
                return Succession(ca=to_der(self._authority.ca))
            if certificate.issuer == successor.link.subject:
                succession.mark_ready(fingerprint(key))
            return Succession(
                ca=to_der(trusted[0]),
                successor=to_der(successor.issuer.certificate),
                link=to_der(successor.link),
                certificate=to_der(successor.issuer.for_client(holder, key, member.expires)),
            )

        await self._ration(holder, context)
        return await self._issue(offer, holder, certificate.public_key(), context)

    async def _ration(
        self, holder: Holder, context: AnyContext, token: Holder | None = None
    ) -> None:
        if self._attempts.count(holder, _WINDOW_SECONDS) > limits.MAX_ENROLMENT_ATTEMPTS:
            limit = f"(MAX_ENROLMENT_ATTEMPTS) is {limits.MAX_ENROLMENT_ATTEMPTS:,} tries a minute"
        elif token is not None and self._devices.count(token, 1) > limits.MAX_DEVICE_ENROLMENTS:
            limit = f"(MAX_DEVICE_ENROLMENTS) is {limits.MAX_DEVICE_ENROLMENTS:,} devices a second"
        elif self._waiting >= limits.MAX_WAITING_ENROLMENTS:
            limit = f"(MAX_WAITING_ENROLMENTS) is {limits.MAX_WAITING_ENROLMENTS:,} at once"
        else:
            return
        await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, f"splitfit's limit {limit}.")

    async def _issue(
        self,
        certify: Callable[[Holder, PublicKey], _Answer],
        holder: Holder,
        key: PublicKey,
        context: AnyContext,
    ) -> _Answer:
        loop = asyncio.get_running_loop()
        self._waiting += 1
        try:
            answer = await loop.run_in_executor(self._thread, certify, holder, key)
        except NotAdmittedError as error:
            log.warning('refused "%s" at %s: %s', holder.name, context.peer(), error)
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, str(error))
        except FullError as error:
            log.error('refused a device of "%s": %s', holder.name, error)
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, str(error))
        except SplitfitError as error:
            log.error("%s", error)
            await context.abort(grpc.StatusCode.UNAVAILABLE, f"it {error.shareable}")
        finally:
            self._waiting -= 1
        return answer


def _proven_key(der: bytes) -> ec.EllipticCurvePublicKey | None:
    with suppress(ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        request = x509.load_der_x509_csr(der)
        key = request.public_key()
        if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name == CURVE.name:
            return key if request.is_signature_valid else None
    return None
