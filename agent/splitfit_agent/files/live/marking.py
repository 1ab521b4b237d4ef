"""Marking how much of a file is complete now."""

import hashlib
import os
from collections import deque
from contextlib import suppress
from functools import cache
from pathlib import Path

from splitfit_agent.files import file_limits
from splitfit_agent.files.formats import sqlite
from splitfit_agent.files.formats.recognition import is_text
from splitfit_agent.files.live import writers
from splitfit_agent.files.live.last_row import Ending
from splitfit_agent.files.marks import Mark, stamp_of
from splitfit_agent.files.read_options import DETECT, ReadOptions
from splitfit_agent.files.source import Source, explaining, opened
from splitfit_agent.files.source.compression import cut_short
from splitfit_core.errors import InputError


def mark_of(path: Path, options: ReadOptions = DETECT, earlier: Mark | None = None) -> Mark | None:
    """None for a pipe. An `earlier` mark of the file can show that it is a log."""
    with explaining():
        if not path.is_file():
            path.stat()
            return None
        if sqlite.is_file(path):
            return sqlite.mark_of(path)
        with path.open("rb") as file:
            if earlier is not None and earlier.stamp == stamp_of(os.fstat(file.fileno())):
                return earlier
            continues = earlier is not None and Source(file, _size(file.fileno())).holds(earlier)
            if not continues:
                writers.wait_for_a_copy(file.fileno())
            stamp = stamp_of(os.fstat(file.fileno()))
            file_limits.check_size(stamp[1])
            source = Source(file, stamp[1], stamp)
            scan, is_log = _Scan(source, earlier.size if earlier else 0), False
            if earlier is not None and continues and stamp[0] == earlier.stamp[0]:
                is_log = earlier.is_log or _has_grown(earlier, scan)
            elif earlier is not None and earlier.is_log:
                is_log = _was_rotated(path, earlier)

            @cache
            def is_being_written() -> bool:
                return is_log or writers.is_being_written(file.fileno(), stamp)

            if scan.is_cut_short and not is_being_written():
                raise cut_short("gzip")
            size, known = scan.size, source.up_to(scan.size)
            if is_text(known):
                # Reading it says what is wrong with it.
                with suppress(InputError):
                    size = Ending(known, scan.tail, size, options).complete(is_being_written)
            blank = not scan.tail[len(scan.tail) - (scan.size - size) :].strip(b"\t\n\r\x1a ")
            unfinished = 0 if blank else scan.size - size
            return Mark(size, scan.digest(size), stamp, unfinished, is_log)


class _Scan:
    """One pass, which keeps the last bytes, as the mark may fall anywhere among them."""

    def __init__(self, source: Source, watched: int) -> None:
        self.watched = b""
        """The byte at that place."""
        self._above, self.size = hashlib.sha256(), 0
        held, self.is_cut_short = deque[bytes](), False
        try:
            for block in source.available():
                if 0 <= watched - self.size < len(block):
                    self.watched = block[watched - self.size :][:1]
                self.size += len(block)
                held.append(block)
                # The two last blocks stay, and more if they are one long line.
                if _has_line_end(block) or len(held) * len(held[0]) > 2 * file_limits.LONGEST_LINE:
                    while len(held) > 2:
                        self._above.update(held.popleft())
        except EOFError:
            self.is_cut_short = True
        self.tail = b"".join(held)

    def digest(self, size: int) -> bytes:
        digest = self._above.copy()
        digest.update(memoryview(self.tail)[: len(self.tail) - (self.size - size)])
        return digest.digest()


def _has_grown(earlier: Mark, scan: _Scan) -> bool:
    """If what was added begins with a line end, its writer leaves a whole last row without one."""
    return scan.size > earlier.size + earlier.unfinished > 0 and not _has_line_end(scan.watched)


def _was_rotated(path: Path, earlier: Mark) -> bool:
    with suppress(InputError), opened(path, earlier):
        return True
    return False


def _size(descriptor: int) -> int:
    return os.fstat(descriptor).st_size


def _has_line_end(block: bytes) -> bool:
    return b"\n" in block or b"\r" in block
