"""Trading a token for a certificate."""

import asyncio
import logging
import random
import time

import grpc
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from splitfit_agent.membership.refusals import ASK_AGAIN, RefusedError, StrangerError, explain
from splitfit_proto.messages.enrolment_pb2 import CertificateRequest
from splitfit_proto.services.enrolment_pb2_grpc import EnrolmentStub
from splitfit_proto.transport.certificates import Key, expiry, to_der
from splitfit_proto.transport.channels import MAX_BACKOFF_SECONDS, dial
from splitfit_proto.transport.tokens import Token

log = logging.getLogger(__name__)

# Long, because a whole fleet may be ahead in the queue.
_CALL_SECONDS = 60
_FIRST_BACKOFF_SECONDS = 0.1
# A fleet that is switched on at once must spread out, or its handshakes leave no time to enrol it.
_QUEUEING_SECONDS = 900
_FIRST_QUEUE_SECONDS = 2.0
_LONGEST_QUEUE_SECONDS = 60.0


async def enrol(token: Token, key: Key, address: str, patience: float) -> x509.Certificate:
    """Tries for `patience` seconds while the coordinator is away or busy.

    A device that is told to wait its turn does so for longer, whatever its patience.
    """
    signed = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(key, hashes.SHA256())
    request = CertificateRequest(request=to_der(signed))
    give_up, backoff = time.monotonic() + patience, _FIRST_BACKOFF_SECONDS
    queue_until, queue_backoff = time.monotonic() + _QUEUEING_SECONDS, _FIRST_QUEUE_SECONDS
    while time.time() < expiry(token.guest):
        try:
            async with dial(address, token.ca, token.guest, token.key) as channel:
                issued = await EnrolmentStub(channel).Enrol(request, timeout=_CALL_SECONDS)
            return x509.load_der_x509_certificate(issued.certificate)
        except grpc.aio.AioRpcError as failure:
            error = explain(failure, address)
            busy = failure.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
        if busy and token.holder.fleet and time.monotonic() < queue_until:
            if queue_backoff == _FIRST_QUEUE_SECONDS:
                log.info("%s Waiting for a turn.", error)
            await asyncio.sleep(queue_backoff * random.uniform(0.5, 1.5))
            queue_backoff = min(4 * queue_backoff, _LONGEST_QUEUE_SECONDS)
            give_up = time.monotonic() + patience
            continue
        if isinstance(error, RefusedError | StrangerError) or time.monotonic() + backoff > give_up:
            raise error
        if backoff == _FIRST_BACKOFF_SECONDS:
            log.warning("%s Trying again.", error)
        await asyncio.sleep(backoff * random.uniform(0.5, 1))
        backoff = min(2 * backoff, MAX_BACKOFF_SECONDS)
    raise RefusedError(f"the token has expired. {ASK_AGAIN}")
