"""The part of a device that computes: a sweep's messages in, its reply's out."""

import logging
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from splitfit_agent.daemon.heap import trimmed_if_heavy
from splitfit_agent.device.answering import Device
from splitfit_agent.linear.device import choose_device
from splitfit_agent.membership.identity import Identity
from splitfit_agent.policy import Policy
from splitfit_agent.site import Site
from splitfit_agent.storage.journal import open_journal
from splitfit_agent.storage.ledger import Ledger
from splitfit_agent.storage.row_memory import RowMemory
from splitfit_agent.tables.table import Table
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.check_ins import LONGEST_DETAIL, Ask
from splitfit_proto.messages.check_in_pb2 import Excuse, FromDevice, ToDevice
from splitfit_proto.transport.replies import reply_messages
from splitfit_proto.transport.structs import has_unknown_fields
from splitfit_proto.transport.sweeps import IncomingSweep

log = logging.getLogger(__name__)


class DeviceWorker:
    def __init__(
        self,
        folder: Path,
        identity: Identity,
        table: Table | Callable[[], Table] | None,
        installed: Mapping[str, object],
        policy: Policy,
        device: str,
    ) -> None:
        chosen = choose_device(device)
        with ExitStack() as opening:
            journal = opening.enter_context(closing(open_journal(folder)))
            ledger = opening.enter_context(closing(Ledger(folder)))
            memory = opening.enter_context(closing(RowMemory(folder)))
            site = Site(identity.name, table, chosen.name, policy, ledger, installed, memory=memory)
            self._device = Device(site, identity, journal)
            self._open = opening.pop_all()

    def close(self) -> None:
        self._open.close()

    def answer(self, messages: list[ToDevice]) -> list[FromDevice]:
        head = messages[0].sweep
        try:
            with trimmed_if_heavy():
                reply = self._device.answer(_ask(messages))
            if reply.excuse is None:
                log.info("job %s: answered sweep %d", head.job, head.number)
            return list(reply_messages(reply))
        except SplitfitError as error:
            log.warning(
                "job %s, sweep %d: this device is left out: %s", head.job, head.number, error
            )
            detail = error.shareable[:LONGEST_DETAIL]
            return [FromDevice(excuse=Excuse(reason="failed", detail=detail))]

    def forget_all_but(self, open_jobs: Collection[str]) -> None:
        self._device.forget_all_but(open_jobs)


def _ask(messages: list[ToDevice]) -> Ask:
    if any(map(has_unknown_fields, messages)):
        raise SplitfitError("the job uses something that this device does not know; upgrade it.")
    first, *chunks = messages
    incoming = IncomingSweep(first.sweep)
    for chunk in chunks:
        if (sweep := incoming.add(chunk.more)) is not None:
            return Ask(sweep, first.counted)
    raise SplitfitError("the sweep did not arrive whole.")
