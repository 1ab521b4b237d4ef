"""Signs that a file is still being written."""

import os
import time
from contextlib import suppress
from pathlib import Path

from splitfit_agent.files.marks import Stamp, stamp_of

QUIET_SECONDS = 2.0
"""A file that nobody is seen to hold open is finished once it has been left alone for so long."""
_POLL_SECONDS = 0.05
# A time further ahead was set by hand or by another clock, and says nothing.
_MOST_SKEW_SECONDS = 60

_GLANCE_SECONDS = 0.2
# A copy or an export writes megabytes a second, and is soon over. A log does neither.
_COPIED_IN_A_GLANCE = 2**17
_LONGEST_COPY_SECONDS = 5


def is_being_written(descriptor: int, stamp: Stamp) -> bool:
    """Since it had that stamp. This waits for a file that was changed a moment ago."""
    if _is_held_open(descriptor):
        return True
    until = time.monotonic() + _until_aged(os.fstat(descriptor), QUIET_SECONDS)
    while stamp_of(os.fstat(descriptor))[1:3] == stamp[1:3]:
        if time.monotonic() >= until:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def wait_for_a_copy(descriptor: int) -> None:
    """Half of an export is a valid table too, and would pass for a log."""
    until, before = time.monotonic() + _LONGEST_COPY_SECONDS, os.fstat(descriptor)
    while wait := _until_aged(before, min(_GLANCE_SECONDS, QUIET_SECONDS)):
        time.sleep(wait)
        now = os.fstat(descriptor)
        if now.st_size - before.st_size < _COPIED_IN_A_GLANCE or time.monotonic() > until:
            return
        before = now


def _until_aged(status: os.stat_result, seconds: float) -> float:
    age = time.time() - status.st_mtime
    return 0.0 if age < -_MOST_SKEW_SECONDS else min(max(seconds - age, 0.0), seconds)


def _is_held_open(descriptor: int) -> bool:
    """For writing, by another process. Only Linux tells, and only of those that we may inspect."""
    # Our own may hold a temporary file that it has finished with.
    own, status = str(os.getpid()), os.fstat(descriptor)
    name = _name_of(Path(f"/proc/self/fd/{descriptor}"))
    for process in filter(str.isdigit, _listed("/proc")):
        for number in _listed(f"/proc/{process}/fd") if process != own else ():
            link = Path(f"/proc/{process}/fd/{number}")
            # The name comes first, since to look at another file could hang on a lost mount.
            if _name_of(link) != name:
                continue
            with suppress(OSError):
                # The link's own mode says how the file was opened.
                if link.lstat().st_mode & 0o200 and os.path.samestat(link.stat(), status):
                    return True
    return False


def _name_of(link: Path) -> str:
    try:
        return link.readlink().name
    except OSError:
        return ""


def _listed(folder: str) -> list[str]:
    try:
        return os.listdir(folder)  # noqa: PTH208 (a Path for each would be slow)
    except OSError:
        return []
