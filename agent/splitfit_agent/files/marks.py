"""A place in a file, by which the same bytes can be read later with no copy of them kept."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

Stamp = tuple[int, int, int, int]


class Mark(Struct, frozen=True):
    """A file's complete bytes at some moment. Those of a compressed file are counted unpacked."""

    size: int
    digest: bytes
    """SHA-256 of the first `size` bytes."""
    stamp: Stamp
    """While the file has this, the digest need not be checked."""
    unfinished: int = 0
    """How many bytes followed, which were not yet a row."""
    is_log: bool = False
    """Whether it has been seen to grow."""

    def notes(self, path: Path | str) -> tuple[str, ...]:
        """What its owner should know."""
        if not self.unfinished:
            return ()
        return (
            f'the last row of "{path}" is left out, as it is cut short or still being written; '
            "if it is whole, end it with a newline.",
        )


def stamp_of(status: os.stat_result) -> Stamp:
    # Tools that copy a file can keep its size and mtime, but not its ctime.
    return status.st_ino % 2**64, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def rotations_of(path: Path, inode: int | None = None) -> list[Path]:
    """Files beside it with its inode, or a name like log.csv.1 or log-0301.csv.gz. Newest first."""
    stem, found = path.name.lstrip(".").partition(".")[0], []
    own = Path(os.path.realpath(path))
    # A link such as "current.csv" may lead to another folder.
    for folder in {Path(os.path.realpath(path.parent)), own.parent}:
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                with suppress(OSError):
                    if stem in entry.name or entry.inode() == inode:
                        status = entry.stat()
                        if stat.S_ISREG(status.st_mode):
                            found.append((status.st_ino == inode, status.st_mtime, entry.path))
    return [Path(place) for *_, place in sorted(found, reverse=True) if place != str(own)]
