"""A whole device on a state folder: it checks in once, or again and again."""

import asyncio
import logging
import math
import random
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import grpc

from splitfit_agent.device.client import BrokenOffError, check_in
from splitfit_agent.device.forgetting import forget_ended
from splitfit_agent.membership.identity import Identity
from splitfit_agent.membership.refusals import RefusedError, StrangerError
from splitfit_core.errors import SplitfitError
from splitfit_proto.messages.check_in_pb2 import Excuse, FromDevice, ToDevice
from splitfit_proto.transport.channels import MAX_BACKOFF_SECONDS
from splitfit_state.folder import locked

if TYPE_CHECKING:
    from splitfit_agent.daemon.device_worker import DeviceWorker
    from splitfit_agent.policy import Policy
    from splitfit_agent.storage.policy_file import PolicyInForce
    from splitfit_agent.tables.table import Table

log = logging.getLogger(__name__)

Holdings = Callable[[], "tuple[Table | Callable[[], Table] | None, Policy | PolicyInForce]"]
"""Gives a device's data and policy. It is called when the first sweep comes, if one does."""

Installed = Callable[[], Mapping[str, object]]
"""Gives its owner's networks by name. It is called as late, since it may import torch."""

_FIRST_BACKOFF_SECONDS = 0.2
# How long a single check-in keeps trying. The first suits a coordinator that is starting.
_PATIENCE_SECONDS = 5
_PATIENCE_IF_BUSY_SECONDS = 60
_SHORTEST_SLEEP_SECONDS = 0.05
_LONGEST_SLEEP_SECONDS = 24 * 3600
# A sleep does not count the time that the machine was suspended.
_NAP_SECONDS = 60


class _BusyError(SplitfitError):
    """The coordinator has as many check-ins in hand as it takes."""


async def run_device(
    folder: Path,
    holdings: Holdings,
    *,
    token: str | None = None,
    coordinator: str | None = None,
    device: str = "auto",
    once: bool = False,
    installed: Installed = dict,
) -> None:
    """Check in until cancelled or refused, or just `once`. The rest is as for `run_agent`."""
    with locked(folder):
        if token is not None:
            identity = await Identity.join(token, folder, "agent", address=coordinator)
        else:
            identity = Identity.load(folder, "agent")
            if coordinator not in (None, identity.address):
                identity.move_to(coordinator)
        with closing(_Device(folder, identity, holdings, installed, device)) as running:
            await (running.check_in_once() if once else running.stay())


class _Device:
    def __init__(
        self,
        folder: Path,
        identity: Identity,
        holdings: Holdings,
        installed: Installed,
        device: str,
    ) -> None:
        self._folder, self._identity = folder, identity
        self._holdings, self._installed, self._device = holdings, installed, device
        self._worker: DeviceWorker | None = None
        self._holding: tuple[Table | Callable[[], Table] | None, Policy | PolicyInForce] | None
        self._holding = None
        self._policy: Policy | None = None
        self._bad_settings: SplitfitError | None = None

    def close(self) -> None:
        if self._worker is not None:
            self._worker.close()

    async def check_in_once(self) -> None:
        backoff, failing_since = _FIRST_BACKOFF_SECONDS, math.inf
        while isinstance(outcome := await self._try(stays=False), SplitfitError):
            failing_since = min(failing_since, time.monotonic())
            busy = isinstance(outcome, _BusyError)
            patience = _PATIENCE_IF_BUSY_SECONDS if busy else _PATIENCE_SECONDS
            late = time.monotonic() + backoff > failing_since + patience
            if late or isinstance(outcome, StrangerError):
                raise outcome
            await asyncio.sleep(backoff * random.uniform(0.5, 1))
            backoff = min(2 * backoff, MAX_BACKOFF_SECONDS)
        name = self._identity.name
        log.info('device "%s" checked in, and is wanted again in %.1f s', name, outcome)

    async def stay(self) -> NoReturn:
        identity = self._identity
        log.info('device "%s", with key %s', identity.name, identity.fingerprint)
        backoff, usual, reached = _FIRST_BACKOFF_SECONDS, 0.0, None
        while True:
            outcome = await self._try(stays=True)
            if isinstance(outcome, SplitfitError):
                level = logging.DEBUG if reached is False else logging.WARNING
                log.log(level, "%s Trying again until it answers.", outcome)
                # A large fleet has long intervals, and must not all come back in five seconds.
                wait = backoff * random.uniform(0.5, 1)
                backoff, reached = min(2 * backoff, max(usual, MAX_BACKOFF_SECONDS)), False
            else:
                if not reached:
                    log.info("checking in with %s", identity.address)
                wait = usual = outcome
                backoff, reached = max(_FIRST_BACKOFF_SECONDS, usual / 4), True
            await _sleep(wait)

    async def _try(self, stays: bool) -> float | SplitfitError:
        """The seconds until the next check-in, or a failure that may pass. Others are raised."""
        identity = self._identity
        # To ask about the CA takes a connection of its own, and the goodbye says when to.
        identity.next_look = math.inf
        # The certificate is still good when it is due, and if it is not, the call will say so.
        with suppress(SplitfitError):
            await identity.renew_if_due()
        try:
            goodbye = await check_in(self._folder, identity, self._answer, stays=stays)
        except BrokenOffError as error:
            return error
        except grpc.aio.AioRpcError as error:
            if isinstance(explained := identity.explain(error), RefusedError):
                raise explained from None
            busy = error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
            return _BusyError(str(explained)) if busy else explained
        if goodbye.new_ca and identity.successor is None:
            try:
                await identity.follow_authority()
            except SplitfitError as error:
                log.warning("cannot take up the coordinator's new CA yet: %s", error)
        if self._bad_settings is not None:
            raise self._bad_settings
        try:
            await asyncio.to_thread(self._forget_all_but, goodbye.jobs)
        except SplitfitError as error:
            log.warning("cannot free what ended jobs left: %s", error)
        # In this order, not-a-number becomes the shortest.
        return min(max(_SHORTEST_SLEEP_SECONDS, goodbye.come_back), _LONGEST_SLEEP_SECONDS)

    def _answer(self, messages: list[ToDevice]) -> Iterable[FromDevice]:
        try:
            worker = self._worker_now()
        except SplitfitError as error:
            # The sweep must not wait for a device that comes, and can never answer.
            self._bad_settings = error
            detail = "its agent cannot start work; its log has the details."
            return [FromDevice(excuse=Excuse(reason="failed", detail=detail))]
        return worker.answer(messages)

    def _worker_now(self) -> "DeviceWorker":
        """A new policy gets a new worker, as after a restart."""
        # Its libraries are slow to import, and most check-ins have no use for them.
        from splitfit_agent.daemon.device_worker import DeviceWorker
        from splitfit_agent.storage.policy_file import PolicyInForce

        table, rules = self._holding = self._holding or self._holdings()
        policy = rules.now() if isinstance(rules, PolicyInForce) else rules
        if self._worker is None or policy is not self._policy:
            self.close()
            self._worker, self._policy = None, policy
            self._worker = DeviceWorker(
                self._folder, self._identity, table, self._installed(), policy, self._device
            )
        return self._worker

    def _forget_all_but(self, open_jobs: Collection[str]) -> None:
        if self._worker is None:
            forget_ended(self._folder, open_jobs)
        else:
            self._worker.forget_all_but(open_jobs)


async def _sleep(seconds: float) -> None:
    """Until either clock says that it is time."""
    due, left = time.time() + seconds, seconds
    while left > 0:
        await asyncio.sleep(min(left, _NAP_SECONDS))
        left = min(left - _NAP_SECONDS, due - time.time())
