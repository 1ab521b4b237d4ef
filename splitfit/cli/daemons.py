"""splitfit coordinator and splitfit agent"""

import logging
import os
from collections.abc import Callable, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument, Option

from splitfit.cli import reading_options
from splitfit.cli.installing import installed_from
from splitfit.cli.logs import LogFormat, LogLevel, silence_grpc, start_logging
from splitfit.cli.members import TOKEN_VARIABLE, read_token
from splitfit.cli.settings_file import Config
from splitfit.cli.state_folder import State, default_state
from splitfit.text import aligned
from splitfit_core.errors import InputError, SplitfitError

if TYPE_CHECKING:
    from splitfit_agent.read_options import ReadOptions

DEFAULT_LISTEN = "127.0.0.1:7447"

LogFormatOption = Annotated[
    LogFormat, Option(envvar="SPLITFIT_LOG_FORMAT", help="json writes one object to a line.")
]
LogLevelOption = Annotated[
    LogLevel, Option(envvar="SPLITFIT_LOG_LEVEL", help="The least that is logged.")
]


def coordinator(
    state: State = None,
    listen: Annotated[
        str,
        Option(metavar="HOST:PORT", envvar="SPLITFIT_LISTEN", help="Port 0 takes a free port."),
    ] = DEFAULT_LISTEN,
    advertise: Annotated[
        str | None,
        Option(
            metavar="HOST[:PORT]",
            envvar="SPLITFIT_ADVERTISE",
            help="What agents and analysts dial, if that is not the --listen address.",
        ),
    ] = None,
    http: Annotated[
        str | None,
        Option(
            metavar="[HOST:]PORT",
            envvar="SPLITFIT_HTTP",
            help="Serve a status page and metrics here. A bare port is on 127.0.0.1.",
        ),
    ] = None,
    http_token_file: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            envvar="SPLITFIT_HTTP_TOKEN_FILE",
            help="The status page demands the token in this file. Required off loopback.",
        ),
    ] = None,
    log_format: LogFormatOption = "plain",
    log_level: LogLevelOption = "info",
    config: Config = None,
) -> None:
    """Enrol agents and analysts and run their jobs, until stopped."""
    from splitfit.cli.stopping import exiting_on_signal

    silence_grpc()
    folder = state or default_state("coordinator")
    with exiting_on_signal():
        import asyncio

        start_logging(log_format, log_level, holds_data=False)
        from splitfit_coordinator.daemon import running_coordinator
        from splitfit_coordinator.status.access import Access

        async def serve() -> None:
            access = Access.from_settings(http, http_token_file) if http else None
            async with running_coordinator(folder, listen, advertise, access):
                await asyncio.Event().wait()

        _allow_many_connections()
        _serve(serve, log_format)


def agent(
    context: typer.Context,
    file: Annotated[
        Path | None,
        Argument(
            metavar="FILE", envvar="SPLITFIT_FILE", help="The site's data file, if it has one."
        ),
    ] = None,
    install: Annotated[
        list[str] | None,
        Option(metavar="NAME=MODULE:FUNCTION", help="A network that jobs may train by this name."),
    ] = None,
    state: State = None,
    join: Annotated[
        str | None,
        Option(metavar="TOKEN", help=f"From invite, and needed once. Default: ${TOKEN_VARIABLE}."),
    ] = None,
    token_file: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            envvar="SPLITFIT_TOKEN_FILE",
            help="Read the token from this file, or - for standard input.",
        ),
    ] = None,
    coordinator: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            envvar="SPLITFIT_COORDINATOR",
            help="Dial this from now on, in place of the token's address.",
        ),
    ] = None,
    policy: Annotated[
        Path | None,
        Option(metavar="FILE", envvar="SPLITFIT_POLICY", help="What jobs may do here, in TOML."),
    ] = None,
    device: Annotated[
        Literal["auto", "cpu", "cuda"],
        Option(envvar="SPLITFIT_DEVICE", help="Where the site computes."),
    ] = "auto",
    separator: reading_options.Separator = None,
    decimal: reading_options.Decimal = None,
    encoding: reading_options.Encoding = None,
    sheet: reading_options.Sheet = None,
    skip: reading_options.Skip = None,
    na: reading_options.Na = None,
    header: reading_options.Header = True,
    check: Annotated[
        bool, Option("--check", help="Test the file, policy, device and connection, and exit.")
    ] = False,
    log_format: LogFormatOption = "plain",
    log_level: LogLevelOption = "info",
    config: Config = None,
) -> None:
    """Answer the coordinator's jobs from one site's file, until stopped."""
    from splitfit.cli.stopping import exiting_on_signal

    silence_grpc()
    if file is None and not install:
        raise InputError("an agent needs a FILE, or --install.")
    folder = state or default_state("agent")
    token = _token(join, token_file, context, folder)
    reading = reading_options.given_in(context)
    if check:
        _check(file, reading, policy, folder, token, coordinator, device, install or [])
        return
    with exiting_on_signal():
        start_logging(log_format, log_level, holds_data=True)
        from splitfit_agent.daemon import run_agent
        from splitfit_agent.data_file import DataFile
        from splitfit_agent.policy import DEFAULT, Policy

        table = None if file is None else DataFile(file, reading)
        rules = DEFAULT if policy is None else Policy.read(policy)
        installed = installed_from(install or [])
        _serve(
            lambda: run_agent(
                folder,
                table,
                token=token,
                coordinator=coordinator,
                device=device,
                policy=rules,
                installed=installed,
            ),
            log_format,
        )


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
        from splitfit_agent.identity import FILE_NAME

        if (folder / FILE_NAME).exists():
            return join
    return read_token(join, file)


def _serve(serve: Callable[[], Coroutine[None, None, object]], log_format: LogFormat) -> None:
    from splitfit.cli.stopping import serve_until_signal

    try:
        serve_until_signal(serve)
    except Exception as error:
        if log_format == "plain":
            raise
        # What reads a JSON log should get the last words in JSON too.
        expected = isinstance(error, SplitfitError)
        message = str(error) if expected else f"unexpected {type(error).__name__}"
        logging.getLogger(__name__).error(message, exc_info=not expected)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


def _allow_many_connections() -> None:
    """Each agent takes a descriptor, and the usual soft limit is 1,024."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _check(
    file: Path | None,
    reading: "ReadOptions",
    policy: Path | None,
    folder: Path,
    token: str | None,
    coordinator: str | None,
    device: str,
    install: list[str],
) -> None:
    import asyncio

    from splitfit_agent.checks import check_connection, check_device, check_file, check_policy

    checks: dict[str, Callable[[], str]] = {}
    if file is not None:
        checks["file"] = lambda: check_file(file, reading)
    if install:
        checks["install"] = lambda: ", ".join(installed_from(install))
    checks |= {
        "policy": lambda: check_policy(policy, file, reading),
        "device": lambda: check_device(device),
        "connection": lambda: asyncio.run(check_connection(folder, token, coordinator)),
    }
    rows, faults = [], []
    for name, run in checks.items():
        try:
            rows.append((name, f"ok: {run()}"))
        except SplitfitError as error:
            rows.append((name, f"failed: {error}"))
            faults.append(error)
    print(aligned(rows))
    if faults:
        raise faults[0]
