"""splitfit agent"""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from splitfit.cli.commands.members import COORDINATOR, TOKEN_FILE, TOKEN_VARIABLE, read_token
from splitfit.cli.flags.declared import ReadingFlags
from splitfit.cli.flags.installing import installed_from
from splitfit.cli.flags.log_options import LogFormatOption, LogLevelOption
from splitfit.cli.flags.settings_file import Config
from splitfit.cli.flags.state_folder import State, default_state
from splitfit.cli.logs import silence_grpc
from splitfit.cli.running import afresh
from splitfit_agent.files.databases.database import (
    Database,
    database_of,
    passwords_in,
    refuse_as_a_file,
)
from splitfit_agent.files.read_options import ReadOptions
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.text import aligned


def agent(
    context: typer.Context,
    *,
    file: Annotated[
        Path | None,
        Argument(
            metavar="FILE",
            envvar="SPLITFIT_FILE",
            help="The site's data file, or a folder or quoted pattern of them.",
        ),
    ] = None,
    database: Annotated[
        str | None,
        Option(metavar="URL", envvar="SPLITFIT_DATABASE", help="A SQL database, in place of FILE."),
    ] = None,
    query: Annotated[
        str | None,
        Option(metavar="SQL", envvar="SPLITFIT_QUERY", help="What gives the site's rows there."),
    ] = None,
    password_file: Annotated[
        Path | None,
        Option(metavar="FILE", envvar="SPLITFIT_PASSWORD_FILE", help="The database's password."),
    ] = None,
    query_timeout: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            envvar="SPLITFIT_QUERY_TIMEOUT",
            help="How long the query may take. Default: 60.",
        ),
    ] = None,
    install: Annotated[
        list[str] | None,
        Option(metavar="NAME=MODULE:OBJECT", help="A network, trader or problem for jobs to name."),
    ] = None,
    state: State = None,
    join: Annotated[
        str | None,
        Option(metavar="TOKEN", help=f"From invite, and needed once. Default: ${TOKEN_VARIABLE}."),
    ] = None,
    token_file: Annotated[Path | None, TOKEN_FILE(envvar="SPLITFIT_TOKEN_FILE")] = None,
    coordinator: Annotated[str | None, COORDINATOR(envvar="SPLITFIT_COORDINATOR")] = None,
    policy: Annotated[
        Path | None,
        Option(metavar="FILE", envvar="SPLITFIT_POLICY", help="What jobs may do here, in TOML."),
    ] = None,
    device: Annotated[
        Literal["auto", "cpu", "cuda", "numpy"],
        Option(envvar="SPLITFIT_DEVICE", help="Where the site computes."),
    ] = "auto",
    reading: ReadingFlags,
    once: Annotated[
        bool, Option("--once", help="A fleet's device: check in, do what is waiting, and exit.")
    ] = False,
    keeper: Annotated[
        bool, Option("--keeper", help="Open fleets' sums, and nothing smaller. It needs no FILE.")
    ] = False,
    whoami: Annotated[
        bool, Option("--whoami", help="Print this folder's name, role and fleet, as JSON.")
    ] = False,
    check: Annotated[
        bool,
        Option("--check", help="Test the file, policy, device and connection; say what can leave."),
    ] = False,
    log_format: LogFormatOption = "plain",
    log_level: LogLevelOption = "info",
    config: Config = None,
) -> None:
    """Answer the coordinator's jobs from one site's file, until stopped.

    With a fleet's token it is a device, and checks in from time to time.
    """
    silence_grpc()
    from splitfit.inputs.reading import read_options

    folder = state or default_state("agent")
    if whoami:
        from splitfit_agent.membership.identity import Identity

        print(json.dumps(Identity.load(folder).whoami(), indent=2))
        return
    _refuse_misplaced(file, database, context)
    queried = database_of(database, query, password_file, query_timeout)
    if not (file or queried or install or keeper):
        raise InputError("an agent needs a FILE, or --install, unless it is a --keeper.")
    token = _token(join, token_file, context, folder)
    options = read_options(reading)
    if check:
        if once or keeper:
            from splitfit_agent.daemon.roles import is_device

            is_device(folder, token, once=once, keeper=keeper)
        _check(queried or file, options, policy, folder, token, coordinator, device, install or [])
        return
    place = folder, file, options, policy, token, coordinator, device
    logs = log_format, log_level
    parsed = afresh.AgentOptions(*place, *logs, install or [], once, keeper, queried)
    if context.obj:  # The process is the command's own, and not a program's that called it.
        afresh.start_again(parsed)
    from splitfit.cli.running import agents

    agents.run(parsed)


def _refuse_misplaced(file: Path | None, url: str | None, context: typer.Context) -> None:
    if file is not None:
        refuse_as_a_file(file)
    if url is None:
        return
    source = context.get_parameter_source("database")
    if source and source.name == "COMMANDLINE" and passwords_in(url):
        raise InputError(
            "--database has a password, which other users can see in a command line; use "
            "--password-file, or put the URL in $SPLITFIT_DATABASE or a --config file."
        )
    if file is not None:
        raise InputError("an agent serves a FILE or a --database, and not both.")


def _token(join: str | None, file: Path | None, context: typer.Context, folder: Path) -> str | None:
    """A token and a token file are one setting, so the stronger source of the two wins."""
    source = context.get_parameter_source("token_file")
    origin = source.name if source else ""
    if origin != "COMMANDLINE" and join is not None:
        return join
    if origin == "DEFAULT_MAP" and os.environ.get(TOKEN_VARIABLE):
        return read_token(None)
    # Whoever deletes a spent token should not have to edit the service too.
    if file and str(file) != "-" and not file.exists():
        from splitfit_agent.membership.identity import FILE_NAME

        if (folder / FILE_NAME).exists():
            return join
    return read_token(join, file)


def _check(
    file: Path | Database | None,
    reading: ReadOptions,
    policy: Path | None,
    folder: Path,
    token: str | None,
    coordinator: str | None,
    device: str,
    install: list[str],
) -> None:
    import asyncio

    from splitfit_agent.daemon import checks
    from splitfit_agent.files.reading import read_table

    table = None

    def read(file: Path) -> str:
        nonlocal table
        table = read_table(file, reading)
        return checks.check_file(file, table)

    def run_query(database: Database) -> str:
        from splitfit_agent.files.databases.queried import Queried

        nonlocal table
        table = Queried(database, reading)()
        if not len(table):
            raise InputError(" ".join(table.notes) or "the query gives no rows.")
        found = f"the query gives {len(table):,} rows and {table.width:,} columns"
        return ". ".join([found, *table.notes])

    planned: dict[str, Callable[[], str]] = {}
    if isinstance(file, Database):
        planned["database"] = lambda: run_query(file)
    elif file is not None:
        planned["file"] = lambda: read(file)
    if install:
        planned["install"] = lambda: ", ".join(installed_from(install))
    planned["policy"] = lambda: checks.check_policy(policy, table)
    if file is not None or install:  # A keeper needs no torch.
        planned["device"] = lambda: checks.check_device(device)
    planned["connection"] = lambda: asyncio.run(checks.check_connection(folder, token, coordinator))
    rows, faults = [], []
    for name, run in planned.items():
        try:
            rows.append((name, f"ok: {run()}"))
        except SplitfitError as error:
            rows.append((name, f"failed: {error}"))
            faults.append(error)
    print(aligned(rows))
    # A policy that cannot be read has had its line.
    with suppress(InputError):
        print(checks.explain_policy(policy, table=file is not None, installs=bool(install)))
    if faults:
        raise faults[0]
