"""Where a log may have gone when it was rotated."""

import os
import stat
from contextlib import suppress
from pathlib import Path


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
