"""A whole agent on a state folder: its identity, its records and its stream."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from splitfit_agent.daemon.client import Client
from splitfit_agent.daemon.gate import Gate
from splitfit_agent.daemon.late_site import LateSite
from splitfit_agent.daemon.protocol import SiteProtocol
from splitfit_agent.linear.device import choose_device
from splitfit_agent.membership.identity import Identity
from splitfit_agent.policy import DEFAULT, Policy
from splitfit_agent.storage.audit import Audit
from splitfit_agent.storage.journal import open_journal
from splitfit_agent.storage.ledger import Ledger
from splitfit_agent.storage.policy_file import PolicyInForce
from splitfit_agent.storage.records import Records
from splitfit_agent.storage.row_memory import RowMemory
from splitfit_state.folder import locked

if TYPE_CHECKING:
    from splitfit_agent.site import Site
    from splitfit_agent.tables.table import Table

log = logging.getLogger(__name__)


async def run_agent(
    folder: Path,
    table: "Table | Callable[[], Table] | None" = None,
    *,
    token: str | None = None,
    coordinator: str | None = None,
    device: str = "auto",
    policy: Policy = DEFAULT,
    installed: Mapping[str, object] | None = None,
    thread: ThreadPoolExecutor | None = None,
    keeper: bool = False,
    open_table: "Callable[[], Callable[[], Table]] | None" = None,
    policy_file: Path | None = None,
) -> NoReturn:
    """Serve until cancelled, or refused by the coordinator. Many can share a loop and a `thread`.

    A `token` that this folder has already used is ignored. A `coordinator` address replaces the
    token's from now on. `installed` holds the owner's objects that jobs may name. A `keeper`
    also keeps fleets' sums. `open_table` gives the `table` when the first job comes; whoever
    passes it has tried the file and the device. `policy` follows its `policy_file`.
    """
    with locked(folder):
        # All that can fail here does so before the token is spent.
        if callable(table):
            await asyncio.to_thread(table)
        if token is None:
            identity = Identity.load(folder, "agent")
        if open_table is None:
            choose_device(device)
        with (
            closing(open_journal(folder)) as journal,
            closing(Ledger(folder)) as ledger,
            closing(RowMemory(folder)) as memory,
            ExitStack() as later,
        ):
            records, audit = Records(journal), Audit(journal)
            if token is not None:
                identity = await Identity.join(token, folder, "agent", address=coordinator)
            elif coordinator is not None:
                identity.move_to(coordinator)
            log.info('site "%s", with key %s', identity.name, identity.fingerprint)

            @cache
            def data() -> "Table | Callable[[], Table] | None":
                log.info("computing on %s", choose_device(device))
                return table if open_table is None else open_table()

            def build(policy: Policy) -> "Site":
                from splitfit_agent.site import Site

                return Site(identity.name, data(), device, policy, ledger, installed, memory=memory)

            rules = PolicyInForce(policy, policy_file)
            site = LateSite(identity.name, rules, build)
            gate = later.enter_context(closing(Gate(identity.name, folder, rules)))
            client = Client(SiteProtocol(site, records, identity, audit, gate), identity, thread)
            async with rules.followed():
                if not keeper:
                    await client.run()
                from splitfit_agent.keeper.daemon import keep

                await _side_by_side(client.run(), keep(folder, identity, rules, is_site=True))


async def _side_by_side(*daemons: Coroutine[None, None, NoReturn]) -> NoReturn:
    """The first error ends them all, and is raised as itself."""
    try:
        async with asyncio.TaskGroup() as running:
            for daemon in daemons:
                running.create_task(daemon)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    raise AssertionError("a daemon returned")
