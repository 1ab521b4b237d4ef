"""Waiting for a file that is missing or empty for a moment, as a log is while it is rotated."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from splitfit_agent.files.source import MissingError
from splitfit_core.errors import NoRowsError

log = logging.getLogger(__name__)

_Read = TypeVar("_Read")

WAIT_SECONDS = 30.0
# A name that has never been read may be mistyped.
FIRST_WAIT_SECONDS = 10.0
_POLL_SECONDS = 0.1
_WAITING = '"%s" is missing or empty. Waiting up to %g s, in case it is being rotated.'


def patiently(read: Callable[[], _Read], path: Path, *, known: bool) -> _Read:
    """`known` says that there has been data at that path."""
    longest, began = WAIT_SECONDS if known else FIRST_WAIT_SECONDS, None
    while True:
        try:
            return read()
        except (MissingError, NoRowsError) as error:
            if began is None:
                if not longest or not (known or _may_be_rotating(path, error)):
                    raise
                began = time.monotonic()
                log.warning(_WAITING, path, longest)
            if time.monotonic() - began > longest:
                raise
        time.sleep(_POLL_SECONDS)


def _may_be_rotating(path: Path, error: Exception) -> bool:
    """Rotation leaves the folder in place, and an empty file that it has made is new."""
    if isinstance(error, MissingError):
        return path.parent.is_dir()
    try:
        return path.is_file() and time.time() - path.stat().st_mtime < FIRST_WAIT_SECONDS
    except OSError:
        return True
