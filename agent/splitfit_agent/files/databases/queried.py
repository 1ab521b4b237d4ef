"""A query's rows as they are now, or as they were when a job began."""

import hashlib
import io
import logging
from contextlib import suppress
from pathlib import Path

import msgspec

from splitfit_agent.files.data_file import DataFile
from splitfit_agent.files.databases.database import Database
from splitfit_agent.files.formats import database_rows
from splitfit_agent.files.idle_reading import idle_reading
from splitfit_agent.files.logs.one_file import read_source
from splitfit_agent.files.logs.window import Window
from splitfit_agent.files.read_options import DETECT, ReadOptions
from splitfit_agent.files.recoding import recoded
from splitfit_agent.files.source import Source
from splitfit_agent.tables.table import Table
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.libraries import require
from splitfit_state.folder import make_private, write_atomically

log = logging.getLogger(__name__)

FOLDER = "query-rows"
MOST_LISTS = 32

_NAME = Path("the query")
_HASH_BYTES = 16


class _Snapshot(msgspec.Struct):
    rows: str
    """A digest of the list of the rows' hashes, and the name of the file that has that list."""
    window: Window


class Queried(DataFile):
    """Each job runs the query anew. A hash of each row is kept in `state`, and never the row."""

    def __init__(
        self, database: Database, options: ReadOptions = DETECT, state: Path | None = None
    ) -> None:
        require("reading a database", "sqlalchemy")
        if options.last_rows is not None:
            raise InputError(
                "--last-rows cannot go with a --database, whose rows have no order; give "
                "--time-column and --last, or a WHERE in the query."
            )
        super().__init__(_NAME, options)
        self._database = database
        self._lists = None if state is None else state / FOLDER

    def now(self) -> tuple[Table, bytes]:
        window, rows = Window.now(self._options), self._fetch()
        hashes = b"".join(map(_hash, rows))
        snapshot = _Snapshot(_digest(hashes), window)
        stored = msgspec.msgpack.encode(snapshot)
        with self._lock:
            self._keep(snapshot.rows, hashes)
            return self._table(stored, rows, window), stored

    def as_of(self, stored: bytes) -> Table | None:
        try:
            snapshot = msgspec.msgpack.decode(stored, type=_Snapshot)
        except msgspec.DecodeError:
            return None
        if (table := self._in_use.get(stored)) is not None:
            return table
        rows = self._fetch()
        if hashes := self._kept(snapshot.rows):
            rows = _among(rows, hashes)
        if _digest(b"".join(map(_hash, rows))) != snapshot.rows:
            raise SplitfitError(
                "its database no longer gives the rows that the job began with; submit the job "
                "again."
            )
        with self._lock:
            return self._table(stored, rows, snapshot.window)

    def _fetch(self) -> list[bytes]:
        """In an order of their own, since a database may give the same rows in any."""
        from splitfit_agent.files.databases.fetching import fetch

        names, *rows = fetch(self._database)
        return [names, *sorted(rows, key=_hash)]

    def _table(self, stored: bytes, rows: list[bytes], window: Window) -> Table:
        if (table := self._in_use.get(stored)) is None:
            data = b"".join([database_rows.MAGIC, *rows])
            table, _ = read_source(
                Source(io.BytesIO(data), len(data)), _NAME, self._options, window
            )
            table = recoded(table, self._options, _NAME)
            log.info("read the database: %d rows, %d columns", len(table), table.width)
            for warning in idle_reading(self._options, {str(_NAME): table}):
                log.warning(warning)
            self._in_use[stored] = table
        return table

    def _keep(self, name: str, hashes: bytes) -> None:
        """Without the list a job still resumes on an unchanged table, so a full disk fails none."""
        if self._lists is None:
            return
        with suppress(OSError, InputError):
            make_private(self._lists.parent)
            make_private(self._lists)
            write_atomically(self._lists / name, hashes, 0o600)
            by_age = sorted(self._lists.iterdir(), key=lambda file: file.stat().st_mtime_ns)
            for file in by_age[:-MOST_LISTS]:
                file.unlink()

    def _kept(self, name: str) -> bytes:
        with suppress(OSError):
            return b"" if self._lists is None else (self._lists / name).read_bytes()
        return b""


def _among(rows: list[bytes], hashes: bytes) -> list[bytes]:
    """The listed rows, each as often as it is listed, if it is still there as often."""
    copies: dict[bytes, list[bytes]] = {}
    for row in rows:
        copies.setdefault(_hash(row), []).append(row)
    listed = (hashes[at : at + _HASH_BYTES] for at in range(0, len(hashes), _HASH_BYTES))
    return [copies[each].pop() for each in listed if copies.get(each)]


def _hash(row: bytes) -> bytes:
    return hashlib.blake2b(row, digest_size=_HASH_BYTES).digest()


def _digest(hashes: bytes) -> str:
    return hashlib.sha256(hashes).hexdigest()
