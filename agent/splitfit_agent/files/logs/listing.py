"""Which files a folder or a pattern stands for, from the oldest to the newest."""

import glob
import os
import re
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from splitfit_agent.files.marks import Stamp, stamp_of
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.source import MissingError
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError

# What editors, downloads, copies, Windows and Spark leave beside the data.
_DEBRIS = re.compile(
    r"(\.|~\$).*|#.*#|_[^.]*|thumbs\.db|desktop\.ini|.*~"
    r"|.*\.(te?mp|part|partial|filepart|crdownload|swp|bak|old|orig|lock|pid|crc)(\.(gz|xz|zst|zip))?",
    re.IGNORECASE | re.DOTALL,
)
_NOT_DATA = re.compile(
    r"(readme|licen[cs]e|changelog|\w+sums)(\.\w+)?"
    r"|.*\.(md|rst|pdf|docx?|html?|png|jpe?g|svg|py|sh|r|ipynb|toml|ya?ml|ini|conf|md5|sha\d+"
    r"|do|sps|sas|sas7bcat)",
    re.IGNORECASE | re.DOTALL,
)
_PACKED = re.compile(r"\.(gz|bz2|xz|zst|lz4|zip)$", re.IGNORECASE)
# logrotate's log.csv.2 is older than its log.csv.1.
_ROTATED = re.compile(r"(.*\.(?:csv|tsv|txt|log|dat|data|\w*json\w*|\w*svm))\.(\d{1,3})", re.I)
_EXTENSION = re.compile(r"\.[^\W\d]\w*$")
_WORDS = re.compile(r"([0-9]+)|([^\W0-9_]+)")
_MOST_LISTINGS = 5


class Listed(NamedTuple):
    path: Path
    status: os.stat_result


class Listing(NamedTuple):
    files: list[Listed]
    notes: list[str]


def is_many(path: Path) -> bool:
    """A file that exists is that file, whatever characters its name has."""
    return _is_folder(path) or (not os.path.lexists(path) and glob.has_magic(str(path)))


def root_of(path: Path) -> Path:
    """The folder itself, or the one in which a pattern begins."""
    while glob.has_magic(str(path)) and not _is_folder(path):
        path = path.parent
    return path


def version_of(path: Path, options: ReadOptions) -> tuple[object, ...] | None:
    """While this stays the same, so does the table. None says nothing, and a pipe's is empty."""
    try:
        if not is_many(path) and not stat.S_ISREG(path.stat().st_mode):
            return ()  # It can be read only once.
        files = listing(path).files if is_many(path) else [Listed(path, path.stat())]
    except (OSError, InputError):
        return None  # Reading it says why.
    stamps = ((each.path, stamp_of(each.status), _wal_stamp(each.path)) for each in files)
    return None if options.last else tuple(stamps)


def listing(path: Path) -> Listing:
    """A file that is renamed as its folder is listed may be missed, so two lists must agree."""
    found = _listed(path)
    for _ in range(_MOST_LISTINGS):
        before, found = found, _listed(path)
        if _identities(before) == _identities(found):
            break
    return found


def _wal_stamp(path: Path) -> Stamp | None:
    """SQLite can commit rows there, and leave the file itself untouched."""
    try:
        return stamp_of(Path(f"{os.path.realpath(path)}-wal").stat())
    except OSError:
        return None


def _is_sqlites_own(path: Path) -> bool:
    database, _, end = path.name.rpartition("-")
    return end in ("wal", "shm", "journal") and (path.parent / database).is_file()


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path)  # noqa: PTH112 (pathlib's raises for a path that is forbidden)


def _identities(found: Listing) -> list[tuple[Path, int]]:
    return [(each.path, each.status.st_ino) for each in found.files]


def _listed(path: Path) -> Listing:
    files, folders, others = list[Listed](), list[str](), list[str]()
    root = root_of(path)
    for each in _matches(path, root):
        if _DEBRIS.fullmatch(each.name) or _is_sqlites_own(each):
            continue
        try:
            status = each.stat()
        except FileNotFoundError:
            if each.is_symlink():
                others.append(each.name)
            continue
        except OSError as error:
            raise _unreadable(each, error) from None
        if stat.S_ISDIR(status.st_mode):
            folders.append(each.name)
        elif not stat.S_ISREG(status.st_mode) or (root == path and _NOT_DATA.fullmatch(each.name)):
            others.append(each.name)
        else:
            files.append(Listed(each, status))
    notes = []
    if others:
        notes.append(f'In "{path}", {quoted(sorted(others))} was not read, as it is not data.')
    if folders and "**" not in path.parts:
        notes.append(
            f'In "{path}", the subfolder {quoted(sorted(folders))} was not read; a quoted pattern '
            f"such as '{root / '**' / '*.csv'}' reads subfolders."
        )
    if not files:
        fault = "it holds no data file." if root == path else "no such file, nor one like it."
        raise MissingError(
            " ".join([f'cannot read "{path}": {fault}', *notes]),
            shareable="cannot read its files: there are none.",
        )
    return Listing(sorted(_once_each(files), key=lambda each: _age(each.path)), notes)


def _matches(path: Path, root: Path) -> Iterator[Path]:
    try:
        # Even for a pattern, since glob takes a folder that it may not read for an empty one.
        names = [each.name for each in root.iterdir()]
    except OSError as error:
        raise _unreadable(path, error) from None
    if root != path:
        # pathlib's would enter hidden folders.
        pattern = str(path.relative_to(root))
        names = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
    return (root / name for name in sorted(names))


def _unreadable(path: Path, error: OSError) -> InputError:
    kind = MissingError if isinstance(error, FileNotFoundError) else InputError
    cause = f"{str(error.strerror).lower()}."
    return kind(f'cannot read "{path}": {cause}', shareable=f"cannot read its files: {cause}")


def _once_each(files: list[Listed]) -> Iterable[Listed]:
    """A link is its target. Beside the plain file, a compressed one may be only half written."""

    def preference(each: Listed) -> tuple[bool, bool, bool]:
        path = each.path
        return path.is_symlink(), bool(_PACKED.search(path.name)), path.suffix != ".gz"

    by_name, by_identity = dict[str, Listed](), dict[object, Listed]()
    for each in sorted(files, key=preference):
        name = _PACKED.sub("", str(each.path))
        if name not in by_name or not by_name[name].status.st_size:
            by_name[name] = each
    for each in by_name.values():
        # Some shared drives number every file 0.
        identity = (each.status.st_dev, each.status.st_ino) if each.status.st_ino else each.path
        by_identity.setdefault(identity, each)
    return by_identity.values()


def _age(path: Path) -> tuple[object, ...]:
    """day-9 comes before day-10, and the live log.csv after log-20240101.csv and log.csv.1."""
    name, rotations = _PACKED.sub("", path.name), -1
    if rotated := _ROTATED.fullmatch(name):
        name, rotations = rotated[1], int(rotated[2])
    parts = (*path.parent.parts, _EXTENSION.sub("", name))
    return [_natural(part) for part in parts], -rotations, str(path)


def _natural(name: str) -> list[tuple[int, int, str]]:
    words = _WORDS.findall(name.casefold())
    return [
        *((0, int(digits), "") if digits else (1, 0, word) for digits, word in words),
        (2, 0, ""),
    ]
