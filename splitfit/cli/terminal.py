"""Standard error, which may be closed or broken."""

import os
import sys
from typing import TextIO

from splitfit_core.text import printable


def tell(line: str) -> None:
    """Write to standard error. A fit is not lost because nobody reads its progress any more."""
    try:
        print(printable(line), file=sys.stderr, flush=True)
    except OSError:
        discard(sys.stderr)


def discard(stream: TextIO) -> None:
    """Silence a broken stream, which Python would otherwise flush and complain of as it exits."""
    sink = os.open(os.devnull, os.O_WRONLY)
    os.dup2(sink, stream.fileno())
    os.close(sink)


class AlreadyToldError(Exception):
    """The command has logged why it ends."""

    def __init__(self, status: int) -> None:
        self.status = status
