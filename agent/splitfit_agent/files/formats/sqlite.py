"""A SQLite file's one table. Its rows stand in for the file's bytes, which lack those in a WAL."""

import hashlib
import io
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import chain
from pathlib import Path

from splitfit_agent.files.formats import database_rows
from splitfit_agent.files.marks import Mark, stamp_of
from splitfit_agent.files.source import ChangedError, Source, explaining
from splitfit_agent.tables.column import UNREADABLE
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import AbsentError, InputError

LOCK_SECONDS = 10.0

_MAGIC = b"SQLite format 3\0"
_SMALLEST_PAGE = 512
_TABLES = r"""
    SELECT name FROM sqlite_master
    WHERE type = 'table' AND name NOT LIKE 'sqlite\_%' ESCAPE '\' ORDER BY name
"""
# A mark's rows wait here for the reading that follows, by when a busy table would have changed.
_just_marked = threading.local()


def is_database(opening: bytes) -> bool:
    return opening.startswith((_MAGIC, database_rows.MAGIC))


def is_file(path: Path) -> bool:
    """SQLite is asked first: to close the file ourselves would drop this program's locks on it."""
    with suppress(OSError):
        if not path.is_file() or not (size := path.stat().st_size) or size % _SMALLEST_PAGE:
            return False
        try:
            # A log's writer may hold a lock for a moment too.
            with closing(_connect(path, "mode=ro", LOCK_SECONDS / 10)) as connection:
                connection.execute("PRAGMA schema_version")
        except sqlite3.Error as error:
            if _code(error) != sqlite3.SQLITE_BUSY:
                with path.open("rb") as file:
                    return file.read(len(_MAGIC)) == _MAGIC
        return True
    return False


def mark_of(path: Path) -> Mark:
    stamp, rows = stamp_of(path.stat()), _rows_at(path)
    mark = Mark(len(rows), hashlib.sha256(rows).digest(), stamp)
    _just_marked.rows = {mark: rows}
    return mark


@contextmanager
def opened(path: Path, mark: Mark | None) -> Iterator[Source]:
    """The marked rows are found again if others have only been added after them."""
    with explaining():
        rows = vars(_just_marked).pop("rows", {}).get(mark) or _rows_at(path)
    if mark is not None:
        rows = rows[: mark.size]
        if hashlib.sha256(rows).digest() != mark.digest:
            raise ChangedError("rows of its table have been changed or deleted.")
    yield Source(io.BytesIO(rows), len(rows))


def rows_in(data: bytes) -> bytes:
    """Of a database that was unpacked or piped."""
    if data.startswith(database_rows.MAGIC):
        return data
    with _explaining(), closing(sqlite3.connect(":memory:")) as connection:
        # These two bytes ask for a WAL, which a database in memory cannot have.
        connection.deserialize(data[:18] + b"\1\1" + data[20:])
        return _rows(connection)


def _rows_at(path: Path) -> bytes:
    with _explaining():
        try:
            with closing(_connect(path, "mode=ro", LOCK_SECONDS)) as connection:
                return _rows(connection)
        except sqlite3.OperationalError as error:
            unwritable = _code(error) in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)
            logs = (Path(f"{path.resolve()}-{end}") for end in ("wal", "journal"))
            if not unwritable or any(log.exists() for log in logs):
                raise
        # No WAL can be made in a read-only folder. With none there, the file has every row.
        before = stamp_of(path.stat())
        with closing(_connect(path, "immutable=1", 0)) as connection:
            rows = _rows(connection)
        if stamp_of(path.stat()) != before:
            raise ChangedError("it changed as it was read; let this user write to its folder.")
        return rows


def _connect(path: Path, mode: str, patience: float) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", timeout=patience, uri=True)


def _rows(connection: sqlite3.Connection) -> bytes:
    connection.text_factory = _decoded
    connection.execute("PRAGMA trusted_schema = OFF")
    connection.execute("BEGIN")
    table = _only_table(connection)
    declared = connection.execute("SELECT name, type FROM pragma_table_xinfo(?)", [table])
    truths = {name for name, kind in declared if kind.upper() in ("BOOL", "BOOLEAN")}
    # An index that covers the table would give the rows in another order.
    escaped = table.replace('"', '""')
    cursor = connection.execute(f'SELECT * FROM "{escaped}" NOT INDEXED')
    names = [column[0] for column in cursor.description]

    def typed(row: tuple[object, ...]) -> Iterator[object]:
        for name, cell in zip(names, row, strict=True):
            yield bool(cell) if name in truths and cell in (0, 1) else cell

    rows = database_rows.packed(chain([names], map(typed, cursor) if truths else cursor))
    return b"".join([database_rows.MAGIC, *rows])


def _only_table(connection: sqlite3.Connection) -> str:
    tables: list[str] = [name for (name,) in connection.execute(_TABLES)]
    if not tables:
        raise InputError("its SQLite database has no table.")
    if len(tables) > 1:
        raise InputError(
            f"it has the tables {quoted(tables, most=20)}; copy one to a file of its own, or give "
            'an agent --database sqlite:///FILE --query "SELECT * FROM TABLE".',
            shareable="it has several tables; its owner can choose one with a query.",
        )
    return tables[0]


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return UNREADABLE


def _code(error: sqlite3.Error) -> int:
    """Without the detail in its higher bytes."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if _code(error) == sqlite3.SQLITE_BUSY:
            raise AbsentError(
                f"a writer has kept it locked for {LOCK_SECONDS:g} s; try again, or let readers in "
                "with PRAGMA journal_mode=WAL."
            ) from None
        if _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise InputError("its SQLite data is damaged or cut short.") from None
        raise InputError(f"SQLite says: {error}.", shareable="SQLite cannot read it.") from None
