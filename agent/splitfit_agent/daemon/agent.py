"""A whole agent on a state folder: its identity, its records and its stream."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import NoReturn

from splitfit_agent.membership.identity import Identity
from splitfit_agent.policy import DEFAULT, Policy
from splitfit_agent.storage.audit import Audit
from splitfit_agent.storage.journal import open_journal
from splitfit_agent.storage.ledger import Ledger
from splitfit_agent.storage.records import Records
from splitfit_agent.tables.table import Table
from splitfit_state.folder import locked

log = logging.getLogger(__name__)


async def run_agent(
    folder: Path,
    table: Table | Callable[[], Table] | None = None,
    *,
    token: str | None = None,
    coordinator: str | None = None,
    device: str = "auto",
    policy: Policy = DEFAULT,
    installed: Mapping[str, object] | None = None,
    thread: ThreadPoolExecutor | None = None,
    keeper: bool = False,
) -> NoReturn:
    """Serve until cancelled, or refused by the coordinator. Many can share a loop and a `thread`.

    A `token` that this folder has already used is ignored. A `coordinator` address replaces the
    token's from now on. `installed` holds the owner's objects that jobs may name. A `keeper`
    also keeps fleets' sums.
    """
    with locked(folder):
        # All that can fail here does so before the token is spent.
        if callable(table):
            await asyncio.to_thread(table)
        if token is None:
            identity = Identity.load(folder, "agent")
        # torch takes seconds to import, which a refusal should not have to wait for.
        from splitfit_agent.daemon.client import Client
        from splitfit_agent.daemon.protocol import SiteProtocol
        from splitfit_agent.linear.device import choose_device
        from splitfit_agent.site import Site

        chosen = choose_device(device)
        with closing(open_journal(folder)) as journal, closing(Ledger(folder)) as ledger:
            records, audit = Records(journal), Audit(journal)
            if token is not None:
                identity = await Identity.join(token, folder, "agent", address=coordinator)
            elif coordinator is not None:
                identity.move_to(coordinator)
            log.info('site "%s" on %s, with key %s', identity.name, chosen, identity.fingerprint)
            site = Site(identity.name, table, chosen.type, policy, ledger, installed)
            client = Client(SiteProtocol(site, records, identity, audit), identity, thread)
            if not keeper:
                await client.run()
            from splitfit_agent.keeper.daemon import keep

            await _side_by_side(client.run(), keep(folder, identity, policy, is_site=True))


async def _side_by_side(*daemons: Coroutine[None, None, NoReturn]) -> NoReturn:
    """The first error ends them all, and is raised as itself."""
    try:
        async with asyncio.TaskGroup() as running:
            for daemon in daemons:
                running.create_task(daemon)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    raise AssertionError("a daemon returned")
