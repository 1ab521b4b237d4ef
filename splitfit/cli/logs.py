"""A daemon's log, on standard error: one line for each event, whatever the event quotes."""

import json
import logging
import os
import traceback
from datetime import UTC, datetime
from typing import Literal

from splitfit_core.errors import InputError
from splitfit_core.text import printable

LogFormat = Literal["plain", "json"]
LogLevel = Literal["debug", "info", "warning", "error"]

_OUR_PACKAGES = ("splitfit", "splitfit_agent", "splitfit_coordinator")


def silence_grpc() -> None:
    """Its core writes lines in neither format, of what we report anyway. Call before its import."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")


def start_logging(format: LogFormat, level: LogLevel, *, holds_data: bool) -> None:
    """Logs get shipped elsewhere, so a daemon that `holds_data` quotes none of it."""
    handler = logging.StreamHandler()
    handler.setFormatter(LineFormatter(format, holds_data=holds_data))
    ours = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(handlers=[handler], level=max(ours, logging.WARNING), force=True)
    logging.captureWarnings(True)
    for package in _OUR_PACKAGES:
        logging.getLogger(package).setLevel(ours)


class LineFormatter(logging.Formatter):
    def __init__(self, format: LogFormat, *, holds_data: bool) -> None:
        super().__init__()
        self._json = format == "json"
        self._holds_data = holds_data

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), self._message(record)
        error = record.exc_info[1] if record.exc_info else None
        trace = [] if error is None else self._trace(error)
        if self._json:
            event = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(event | {"traceback": "\n".join(trace)} if trace else event)
        # Only an event begins at the margin.
        lines = [f"{time} {level:<7} {message}", *(f"    {line}" for line in trace)]
        return "\n".join(map(printable, lines))

    def _message(self, record: logging.LogRecord) -> str:
        if not (self._holds_data and record.args and isinstance(record.args, tuple)):
            return record.getMessage()
        safe = (part.shareable if isinstance(part, InputError) else part for part in record.args)
        return str(record.msg) % tuple(safe)

    def _trace(self, error: BaseException) -> list[str]:
        if self._holds_data and not os.environ.get("SPLITFIT_TRACEBACK"):
            # A library's exception may quote whatever it choked on.
            parts = [*traceback.format_tb(error.__traceback__), type(error).__name__]
        else:
            parts = traceback.format_exception(error)
        return "".join(parts).splitlines()
