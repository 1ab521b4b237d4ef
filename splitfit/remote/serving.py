"""An agent inside your own program. The small install has this too."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from splitfit import extensions
from splitfit.inputs.data import table_of
from splitfit.inputs.keywords import Reading
from splitfit.inputs.reading import is_file, read_options, refuse_without_a_file
from splitfit_agent.daemon.agent import run_agent
from splitfit_agent.daemon.device import run_device
from splitfit_agent.daemon.roles import is_device, refuse_approval_at_a_device
from splitfit_agent.files.data_file import DataFile
from splitfit_agent.files.databases.database import database_of, refuse_as_a_file
from splitfit_agent.files.databases.queried import Queried
from splitfit_agent.keeper.daemon import run_keeper
from splitfit_agent.policy import DEFAULT, Policy
from splitfit_agent.storage.policy_file import PolicyInForce
from splitfit_agent.tables.table import Table
from splitfit_core.errors import InputError

Rules = str | PathLike[str] | Mapping[str, Any]
"""A policy file, or a mapping like one."""


async def serve(
    state: str | PathLike[str],
    data: Any = None,
    *,
    install: Mapping[str, object] | None = None,
    token: str | None = None,
    coordinator: str | None = None,
    device: str = "auto",
    policy: Rules | None = None,
    once: bool = False,
    keeper: bool = False,
    database: str | None = None,
    query: str | None = None,
    password_file: str | PathLike[str] | None = None,
    query_timeout: float | None = None,
    **reading: Unpack[Reading],
) -> None:
    """Be a site's agent until cancelled. `data` is anything that `fit` takes for one site.

    `install` has the networks, seats in a market and problems that jobs may ask for by name.
    With a fleet's token it is a device, which may check in just `once`. A `keeper` needs no data.
    In place of `data`, give a `database`'s URL and the `query` that gives the site's rows.
    """
    extensions.load_installed()
    queried = database_of(database, query, password_file, query_timeout)
    if data is None and not queried and not install and not keeper:
        raise InputError("an agent needs data, or something to install, unless it is a keeper.")
    options = read_options(reading)
    if is_file(data):
        refuse_as_a_file(data)
    if queried is None:
        refuse_without_a_file(options, [data])
    elif data is not None:
        raise InputError("an agent serves data or a database, and not both.")
    folder = Path(state)
    table: DataFile | Table | None = None
    if queried is not None:
        table = Queried(queried, options, folder)
    elif data is not None:
        table = DataFile(Path(data), options, folder) if is_file(data) else table_of(data, options)
    rules = policy_of(policy, DEFAULT)
    file = Path(policy) if isinstance(policy, str | PathLike) else None
    if is_device(folder, token, once=once, keeper=keeper):
        refuse_approval_at_a_device(rules.require_approval)
        in_force = PolicyInForce(rules, file)
        await run_device(
            folder,
            lambda: (table, in_force),
            token=token,
            coordinator=coordinator,
            device=device,
            once=once,
            installed=lambda: install or {},
        )
    elif table is None and not install:
        await run_keeper(
            folder, token=token, coordinator=coordinator, policy=rules, policy_file=file
        )
    else:
        await run_agent(
            folder,
            table,
            token=token,
            coordinator=coordinator,
            device=device,
            policy=rules,
            policy_file=file,
            installed=install,
            keeper=keeper,
        )


def policy_of(rules: Rules | None, default: Policy) -> Policy:
    if rules is None:
        return default
    return Policy.read(Path(rules)) if isinstance(rules, str | PathLike) else Policy.of(rules)
