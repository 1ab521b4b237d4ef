"""splitfit coordinator and backup"""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from splitfit.cli.flags.log_options import LogFormatOption, LogLevelOption
from splitfit.cli.flags.settings_file import Config
from splitfit.cli.flags.state_folder import State, default_state
from splitfit.cli.flags.values import seconds
from splitfit.cli.logs import silence_grpc, start_logging
from splitfit.cli.terminal import tell
from splitfit_core.errors import InputError

_DEFAULT_LISTEN = "127.0.0.1:7447"
_MACOS_OPEN_MAX = 10_240
# A bare 30 is seconds, and would delete every result of an operator who meant days.
_SHORTEST_KEEPING_SECONDS = 3600


def coordinator(
    state: State = None,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", envvar="SPLITFIT_LISTEN", help="Port 0 takes a free port.")
    ] = _DEFAULT_LISTEN,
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
    keep_jobs: Annotated[
        str | None,
        Option(
            metavar="TIME",
            envvar="SPLITFIT_KEEP_JOBS",
            help="Delete each job this long after its end, such as 90d. By default, never.",
        ),
    ] = None,
    log_format: LogFormatOption = "plain",
    log_level: LogLevelOption = "info",
    config: Config = None,
) -> None:
    """Enrol agents and analysts and run their jobs, until stopped."""
    from splitfit.cli.stopping import exiting_on_signal, serve_until_signal

    silence_grpc()
    folder = state or default_state("coordinator")
    kept = None if keep_jobs is None else seconds("--keep-jobs", keep_jobs)
    if kept is not None and kept < _SHORTEST_KEEPING_SECONDS:
        raise InputError(f"--keep-jobs must be 1h or more, such as 90d, but is {kept:g} s.")
    with exiting_on_signal():
        import asyncio

        start_logging(log_format, log_level, holds_data=False)
        if http_token_file and not http:
            logging.getLogger(__name__).warning("--http-token-file does nothing without --http.")
        from splitfit_coordinator.daemon.coordinator import running_coordinator
        from splitfit_coordinator.web.status.access import Access

        async def serve() -> None:
            access = Access.from_settings(http, http_token_file) if http else None
            async with running_coordinator(folder, listen, advertise, access, kept):
                await asyncio.Event().wait()

        _allow_many_connections()
        serve_until_signal(serve, log_format)


def backup(
    target: Annotated[Path, Argument(metavar="DIR", help="A folder that does not exist yet.")],
    state: State = None,
) -> None:
    """Copy a coordinator's folder as it is at one moment, whether or not it is running."""
    from splitfit.remote import coordinator_folder

    coordinator_folder.back_up(state or default_state("coordinator"), target)
    tell(f'The backup is in "{target}". It holds the CA\'s key, so keep it secret.')


def _allow_many_connections() -> None:
    """Each agent takes a descriptor, and the usual soft limit is 1,024."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        now, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        except (ValueError, OSError):
            # macOS starts at 256, and may refuse its own hard limit, which is infinite.
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(now, _MACOS_OPEN_MAX), most))
