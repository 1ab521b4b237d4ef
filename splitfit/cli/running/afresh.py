"""A small agent starts its process afresh once its options are parsed.

typer and pydantic take a fifth of an idle agent's memory, and Python cannot unload them. So the
process replaces itself with the same command, keeping its ID, and is handed the parsed settings.
"""

import json
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from splitfit.cli.logs import LogFormat, LogLevel
from splitfit_agent.files.databases.database import Database
from splitfit_agent.files.read_options import ReadOptions
from splitfit_core.libraries import is_full

_HANDED_OVER = "_SPLITFIT_SETTINGS_FD"
# polars' allocator then gives pages back at once, and not while the first round is under way.
# It overrides the inherited value, which any program that has imported polars leaves.
_FRUGAL = {"_RJEM_MALLOC_CONF": "narenas:1,dirty_decay_ms:0,muzzy_decay_ms:0"}


@dataclass(frozen=True)
class AgentOptions:
    folder: Path
    file: Path | None
    reading: ReadOptions
    policy: Path | None
    token: str | None
    coordinator: str | None
    device: str
    log_format: LogFormat
    log_level: LogLevel
    install: list[str]
    once: bool
    keeper: bool
    database: Database | None = None


def start_again(options: AgentOptions) -> None:
    """Returns only where that is not worth it, or cannot be done."""
    if is_full() or sys.platform != "linux" or sys.argv[0] in ("", "-"):
        return
    # In memory, as the token should be on no disk and in no environment.
    with suppress(OSError), os.fdopen(os.memfd_create("settings", 0), "w") as settings:
        json.dump(msgspec.to_builtins(options, enc_hook=str), settings)
        settings.seek(0)
        environment = os.environ | _FRUGAL | {_HANDED_OVER: str(settings.fileno())}
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)


def handed_over() -> AgentOptions | None:
    if (descriptor := os.environ.pop(_HANDED_OVER, None)) is None:
        return None
    with os.fdopen(int(descriptor)) as settings:
        return msgspec.convert(json.load(settings), AgentOptions, dec_hook=_path)


def _path(kind: type, name: Any) -> Any:
    return kind(name)
