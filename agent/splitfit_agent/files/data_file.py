"""A site's data as it is now, or as it was when a job began."""

import logging
import threading
from pathlib import Path
from weakref import WeakValueDictionary

import msgspec
from msgspec import Struct

from splitfit_agent.files.idle_reading import idle_reading
from splitfit_agent.files.live.last_seen import LastSeen
from splitfit_agent.files.live.patience import patiently
from splitfit_agent.files.logs.snapshot import Snapshot
from splitfit_agent.files.read_options import DETECT, ReadOptions
from splitfit_agent.files.reading import read_again, read_now, version_of
from splitfit_agent.files.source import ChangedError
from splitfit_agent.tables.table import Table
from splitfit_core.errors import SplitfitError

log = logging.getLogger(__name__)

FORMAT = 1


class _Stored(Struct):
    format: int
    snapshot: msgspec.Raw


class DataFile:
    """Call it for the table. It reads the file again only if that has changed on disk."""

    def __init__(
        self, path: Path, options: ReadOptions = DETECT, state: Path | None = None
    ) -> None:
        """With a `state` folder, it remembers across restarts that the file is a log."""
        self._path, self._options = path, options
        self._last_seen = LastSeen(state)
        # Jobs that begin together share one read, and one copy of the table.
        self._lock = threading.Lock()
        self._latest: tuple[object, Table, bytes] | None = None
        self._in_use = WeakValueDictionary[bytes, Table]()

    def __call__(self) -> Table:
        return self.now()[0]

    def now(self) -> tuple[Table, bytes]:
        """The complete rows, and a snapshot by which to find them again."""
        with self._lock:
            version = version_of(self._path, self._options)
            if self._latest is None or version is None or self._latest[0] != version:
                self._latest = None  # Frees the old table before the new one is built.
                self._latest = self._read()
            return self._latest[1:]

    def as_of(self, stored: bytes) -> Table | None:
        """None if those bytes are gone, or are not known."""
        if (snapshot := _decoded(stored)) is None:
            return None
        with self._lock:
            if (table := self._in_use.get(stored)) is not None:
                return table
            self._latest = None
            try:
                table = patiently(
                    lambda: read_again(self._path, self._options, snapshot), self._path, known=True
                )
            except ChangedError:
                return None
            log.info('read "%s" as it was when a job began: %d rows', self._path, len(table))
            self._in_use[stored] = table
            return table

    def _read(self) -> tuple[object, Table, bytes]:
        earlier = _decoded(self._last_seen.read())

        def read() -> tuple[object, Table, Snapshot]:
            # Taken first, so that whatever is added meanwhile makes the next job read again.
            version = version_of(self._path, self._options)
            return version, *read_now(self._path, self._options, earlier)

        known = earlier is not None and any(mark.size for mark in earlier.marks)
        try:
            version, table, snapshot = patiently(read, self._path, known=known)
        except ChangedError:
            advice = "keeps being rewritten; append to it, or write another file and rename that."
            raise SplitfitError(
                f'"{self._path}" {advice}', shareable=f"its file {advice}"
            ) from None
        log.info('read "%s": %d rows, %d columns', self._path, len(table), table.width)
        for warning in idle_reading(self._options, {str(self._path): table}):
            log.warning(warning)
        stored = _encoded(snapshot)
        self._last_seen.write(stored)
        self._in_use[stored] = table
        return version, table, stored


def _encoded(snapshot: Snapshot) -> bytes:
    """A pipe has none."""
    encode = msgspec.msgpack.encode
    return encode(_Stored(FORMAT, msgspec.Raw(encode(snapshot)))) if snapshot.marks else b""


def _decoded(data: bytes) -> Snapshot | None:
    """A later release's is as good as none, since the table's fingerprint has the last word."""
    try:
        stored = msgspec.msgpack.decode(data, type=_Stored)
        known = stored.format <= FORMAT
        return msgspec.msgpack.decode(stored.snapshot, type=Snapshot) if known else None
    except msgspec.DecodeError:
        return None
