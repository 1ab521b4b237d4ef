"""Staying connected: dialling again when a stream breaks, and renewing the certificate."""

import asyncio
import logging
import math
import random
import time
from collections.abc import Awaitable, Callable
from typing import NoReturn

import grpc

from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.refusals import RefusedError
from splitfit_core.errors import SplitfitError
from splitfit_proto.transport.channels import MAX_BACKOFF_SECONDS

log = logging.getLogger(__name__)

_FIRST_BACKOFF_SECONDS = 0.1
_RENEWAL_RETRY_SECONDS = 60
# A sleep does not count the time that the machine was suspended.
_LONGEST_SLEEP_SECONDS = 3600


class Redialler:
    def __init__(self, identity: Identity) -> None:
        self._identity = identity
        self._loss_logged = False

    async def run(self, attend: Callable[[], Awaitable[None]]) -> NoReturn:
        """`attend` holds one stream. Raises RefusedError if only a new invitation can help."""
        backoff = _FIRST_BACKOFF_SECONDS
        while True:
            dialled = time.monotonic()
            try:
                if await self._knows_its_ca():
                    await attend()
            except grpc.aio.AioRpcError as error:
                self._lose(self._identity.explain(error))
            # Not on every connection, or two agents under one name would oust each other in a
            # tight loop.
            if time.monotonic() - dialled > MAX_BACKOFF_SECONDS:
                backoff = _FIRST_BACKOFF_SECONDS
            # Jitter spreads out a fleet that lost its coordinator at the same moment.
            await asyncio.sleep(backoff * random.uniform(0.5, 1))
            backoff = min(2 * backoff, MAX_BACKOFF_SECONDS)

    def connected(self) -> None:
        log.info("connected to %s", self._identity.address)
        self._loss_logged = False

    async def _knows_its_ca(self) -> bool:
        """Once the old CA is retired, peers refuse what is signed under it."""
        if self._identity.successor is not None:
            try:
                await self._identity.follow_authority()
            except SplitfitError as error:
                self._lose(error)
                return False
        return True

    def _lose(self, error: SplitfitError) -> None:
        if isinstance(error, RefusedError):
            raise error from None
        level = logging.DEBUG if self._loss_logged else logging.WARNING
        log.log(level, "%s Trying again until it answers.", error)
        self._loss_logged = True


async def keep_renewed(identity: Identity, *, asks_for_ca: bool = True) -> NoReturn:
    """For the life of one stream. The coordinator hangs up when a change of CA begins.

    To ask about the CA takes a connection of its own, so a site waits for its welcome to say so.
    """
    identity.next_look = 0 if asks_for_ca else math.inf
    while True:
        try:
            await identity.renew_if_due()
            wait = min(identity.renewal_time, identity.next_look) - time.time()
        except SplitfitError as error:
            log.warning("cannot renew the certificate yet: %s", error)
            wait = _RENEWAL_RETRY_SECONDS
        # On a clock that is far ahead, even a new certificate is due.
        await asyncio.sleep(min(max(wait, 1), _LONGEST_SLEEP_SECONDS))
