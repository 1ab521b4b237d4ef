"""A SQLite file with a schema version, whose commits survive a power cut."""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from splitfit_core.errors import SplitfitError

Migration = Sequence[str]
"""The statements that take a schema from one version to the next."""

_BUSY_SECONDS = 30
_WAL_BYTES = 16 * 2**20
# A short log is soon written over in place, which syncs twice as fast as one that grows.
_WAL_PAGES = 128


class StorageError(SplitfitError):
    """The disk is full or the file is damaged. What was committed before is unharmed."""


class Database:
    """Threads may share one, and other processes may open the same file."""

    def __init__(self, path: Path, migrations: Sequence[Migration], shrinks: bool = False) -> None:
        """The schema's version is the count of `migrations`. Append to them, and edit none.

        A new file that `shrinks` is laid out so that `shrink` never has to rewrite it.
        """
        self.path = path
        self._lock, self._closed = threading.RLock(), False
        with self._explaining():
            # SQLite gives its side files the mode of this one. Closing a descriptor of a file
            # drops the process's locks on it, so one that exists is left alone.
            if not path.exists():
                path.touch(mode=0o600)
            self._connection = sqlite3.connect(
                path, _BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
        try:
            self._prepare(migrations, shrinks)
        except BaseException:
            self.close()
            raise

    @contextmanager
    def transaction(self, *, write: bool = True) -> Iterator[sqlite3.Connection]:
        """One that is opened inside another is part of that one."""
        with self._lock, self._explaining():
            if self._connection.in_transaction:
                yield self._connection
                return
            self._connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            with self._connection:
                yield self._connection

    def select(self, query: str, values: Sequence[object] | dict[str, object] = ()) -> list[Any]:
        with self.transaction(write=False) as connection:
            return connection.execute(query, values).fetchall()

    def empty_log(self) -> None:
        """What was deleted stays in the write-ahead log until then. A reader may prevent it."""
        with self._lock, self._explaining():
            # Not waiting, or a paused reader would hold up every job.
            self._connection.execute("PRAGMA busy_timeout = 0")
            try:
                self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            finally:
                self._connection.execute(f"PRAGMA busy_timeout = {1000 * _BUSY_SECONDS}")

    def shrink(self) -> None:
        """Give free pages back to the system. A file not laid out for that is rewritten, once."""
        with self._lock, self._explaining():
            if self._connection.execute("PRAGMA auto_vacuum").fetchone() == (0,):
                self._connection.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")
            else:
                # `execute` would stop after the first page.
                self._connection.executescript("PRAGMA incremental_vacuum")
        self.empty_log()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._connection.close()

    def _prepare(self, migrations: Sequence[Migration], shrinks: bool) -> None:
        with self._explaining():
            if shrinks and self._connection.execute("PRAGMA page_count").fetchone() == (0,):
                self._connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
            # Only macOS has it, where a plain sync leaves the data in the drive's cache.
            self._connection.execute("PRAGMA fullfsync = ON")
            self._connection.execute("PRAGMA journal_mode = WAL")
            self._connection.execute("PRAGMA synchronous = FULL")
            # Keys that are deleted must not linger in free pages.
            self._connection.execute("PRAGMA secure_delete = ON")
            self._connection.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
            self._connection.execute(f"PRAGMA wal_autocheckpoint = {_WAL_PAGES}")
        with self.transaction() as connection:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > len(migrations):
                raise SplitfitError(
                    f'"{self.path}" has schema version {version}; upgrade splitfit to open it.'
                )
            for reached, migration in enumerate(migrations[version:], version + 1):
                for statement in migration:
                    connection.execute(statement)
                connection.execute(f"PRAGMA user_version = {reached}")

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            if self._closed:
                # A daemon that stops does not wait for a round that is still being computed.
                raise sqlite3.OperationalError("it has been closed")
            yield
        except (sqlite3.IntegrityError, sqlite3.ProgrammingError):
            raise
        except (sqlite3.DatabaseError, OSError) as error:
            raise StorageError(
                f'cannot use "{self.path}": {error}.',
                shareable=f"cannot use its state folder's {self.path.name}.",
            ) from None
