"""A copy of a state folder as it was at one moment, taken while its daemon runs.

Every database's write lock is held at once, so the folder is as a crash would leave it. A file that
a row names is written before the row and removed after it, so the files are copied in that pause.
The databases are copied afterwards, from read transactions that began in it.
"""

import os
import shutil
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from splitfit_core.errors import InputError, SplitfitError
from splitfit_state.folder import cause, draft_beside
from splitfit_state.syncing import sync, sync_folder

_DATABASE = ".sqlite"
_SIDE_FILES = (".sqlite-wal", ".sqlite-shm", ".sqlite-journal")
# A daemon gives up on a write that has waited for 30 s.
_LONGEST_PAUSE_SECONDS = 20.0
_LOCK_SECONDS = 2.0
_TRIES = 15
_RETRY_SECONDS = 0.1
_RUN_BYTES = 2**20


class _UnsettledError(Exception):
    """A database is busy, or has just come or gone."""


def back_up(folder: Path, target: Path, added: Mapping[str, bytes]) -> None:
    """`target` appears whole or not at all. It also gets the `added` files, by name."""
    _refuse_existing(target)
    if target.resolve().is_relative_to(folder.resolve()):
        raise InputError(f'"{target}" is inside the state folder; back up to somewhere else.')
    if not target.parent.is_dir():
        raise InputError(f'there is no folder "{target.parent}" to hold the backup.')
    draft = draft_beside(target)
    try:
        draft.mkdir(mode=0o700)
        _copy(folder, draft)
        for name, data in added.items():
            _new_file(draft, Path(name)).write_bytes(data)
        _sync_all(draft)
        # What appears after this check stops the renaming, unless it is an empty folder.
        _refuse_existing(target)
        draft.rename(target)
        sync_folder(target.parent)
    except OSError as error:
        where = f' ("{error.filename}")' if error.filename else ""
        raise SplitfitError(f'cannot back up to "{target}": {cause(error)}{where}.') from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _refuse_existing(target: Path) -> None:
    if os.path.lexists(target):
        raise InputError(f'"{target}" already exists; give each backup a new name.')


def _copy(folder: Path, draft: Path) -> None:
    for _ in range(_TRIES):
        with ExitStack() as reading:
            with ExitStack() as pause:
                began = time.monotonic()
                try:
                    snapshots, files = _hold_still(folder, pause, reading, began + _LOCK_SECONDS)
                except _UnsettledError as error:
                    why = str(error)
                    pause.close()
                    time.sleep(_RETRY_SECONDS)
                    continue
                for name in files:
                    _copy_file(folder, name, draft, began + _LONGEST_PAUSE_SECONDS)
            for name, snapshot in snapshots.items():
                _copy_database(snapshot, folder / name, _new_file(draft, name))
            return
    raise SplitfitError(f"cannot take a backup now: {why}.")


def _hold_still(
    folder: Path, pause: ExitStack, reading: ExitStack, give_up: float
) -> tuple[dict[Path, sqlite3.Connection], list[Path]]:
    """Each database's snapshot, and the other files. Nothing is committed until `pause` ends."""
    snapshots = {}
    for name in (name for name in _contents(folder) if name.suffix == _DATABASE):
        try:
            # The daemon may hold this lock while it waits for one of ours, so the wait is short.
            wait = max(0.0, give_up - time.monotonic())
            pause.enter_context(_opened(folder / name, wait)).execute("BEGIN IMMEDIATE")
            snapshots[name] = reading.enter_context(_opened(folder / name, wait))
            snapshots[name].execute("BEGIN")
            snapshots[name].execute("SELECT count(*) FROM sqlite_master").fetchall()
        except sqlite3.OperationalError as error:
            raise _UnsettledError(f'cannot use "{folder / name}": {error}') from None
        except sqlite3.DatabaseError as error:
            raise SplitfitError(f'cannot back up "{folder / name}": {error}.') from None
    others = [name for name in _contents(folder) if name not in snapshots]
    if any(name.suffix == _DATABASE for name in others):
        raise _UnsettledError("new databases keep appearing in the folder")
    return snapshots, others


def _opened(path: Path, wait: float) -> closing[sqlite3.Connection]:
    # Without the mode, a database that has just been removed would be made again.
    uri = f"{path.absolute().as_uri()}?mode=rw"
    return closing(sqlite3.connect(uri, wait, isolation_level=None, uri=True))


def _contents(folder: Path) -> Iterator[Path]:
    """Relative paths. Links are followed, as a large part may be kept on another disk."""

    def unless_gone(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            raise error

    for parent, _, names in os.walk(folder, onerror=unless_gone, followlinks=True):
        for path in (Path(parent, name) for name in sorted(names)):
            if path.name != "lock" and not path.name.endswith(_SIDE_FILES) and path.is_file():
                yield path.relative_to(folder)


def _new_file(draft: Path, name: Path) -> Path:
    for parent in reversed(name.parents):
        (draft / parent).mkdir(mode=0o700, exist_ok=True)
    (draft / name).touch(mode=0o600)
    return draft / name


def _copy_file(folder: Path, name: Path, draft: Path, give_up: float) -> None:
    try:
        source = (folder / name).open("rb")
    except FileNotFoundError:
        return  # No committed row names it any more.
    with source, _new_file(draft, name).open("wb") as copy:
        while run := source.read(_RUN_BYTES):
            if time.monotonic() > give_up:
                raise SplitfitError(
                    f'the files in "{folder}" take over {_LONGEST_PAUSE_SECONDS:g} s to copy, and '
                    "a longer pause would fail open jobs; back up to a faster disk, or stop the "
                    "daemon and copy its folder."
                )
            copy.write(run)


def _copy_database(snapshot: sqlite3.Connection, source: Path, path: Path) -> None:
    try:
        with closing(sqlite3.connect(path)) as copy:
            snapshot.backup(copy)
            (verdict,) = copy.execute("PRAGMA quick_check(1)").fetchone()
    except sqlite3.DatabaseError as error:
        raise SplitfitError(f'cannot back up "{source}": {error}.') from None
    finally:
        snapshot.close()  # The daemon's log grows for as long as this is open.
    if verdict != "ok":
        raise SplitfitError(f'"{source}" is damaged, so keep the backups that you have.')


def _sync_all(draft: Path) -> None:
    for parent, _, names in os.walk(draft):
        for name in names:
            with Path(parent, name).open("r+b") as file:
                sync(file.fileno())
        sync_folder(Path(parent))
