"""Running the owner's query through SQLAlchemy: all of its rows in good time, or an error."""

import logging
import os
import socket
import threading
import time
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import quote

import sqlalchemy
from sqlalchemy import URL, Connection, exc

from splitfit_agent.files.databases.database import Database, passwords_in
from splitfit_agent.files.formats import database_rows
from splitfit_core.errors import AbsentError, InputError
from splitfit_core.libraries import is_installed
from splitfit_state.folder import cause, read_secret

log = logging.getLogger(__name__)

PAUSES = (1.0, 3.0)
"""Seconds before each further try."""

_READ_ONLY = {
    "postgresql": "SET TRANSACTION READ ONLY",
    "mysql": "SET SESSION TRANSACTION READ ONLY",
    "mariadb": "SET SESSION TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
    "sqlite": "PRAGMA query_only = ON",
}
_FOR_PIP = {"psycopg": '"psycopg[binary]"', "psycopg2": "psycopg2-binary", "MySQLdb": "mysqlclient"}
_LONGEST_PASSWORD = 2**14
_BATCH_ROWS = 5000


def fetch(database: Database) -> list[bytes]:
    """The columns' names and then the rows, packed. All come from one run of the query."""
    url, deadline = _url_of(database), time.monotonic() + database.timeout
    pauses = iter(PAUSES)
    while True:
        attempt = _Attempt(url, database.query, deadline)
        attempt.start()
        attempt.join(max(deadline - time.monotonic(), 0))
        if attempt.rows is not None:
            return attempt.rows
        if attempt.error is None or time.monotonic() >= deadline:
            attempt.abandon()
            slow = f"did not give all its rows within {database.timeout:g} s"
            raise AbsentError(
                f"the database {slow}; see that it is up, or raise --query-timeout.",
                shareable=f"its database {slow}.",
            )
        error = _explained(attempt, [*passwords_in(database.url), url.password or ""])
        pause = next(pauses, database.timeout)
        if not isinstance(error, AbsentError) or time.monotonic() + pause >= deadline:
            raise error
        log.warning("%s Trying again in %g s.", error, pause)
        time.sleep(pause)


class _Attempt(threading.Thread):
    """In a thread, since no driver's own timeouts cover a network that falls silent."""

    def __init__(self, url: URL, query: str, deadline: float) -> None:
        super().__init__(name="query", daemon=True)
        self._url, self._query, self._deadline = url, query, deadline
        self._driver: Any = None
        self.has_connected = False
        self.rows: list[bytes] | None = None
        self.error: Exception | None = None

    def run(self) -> None:
        try:
            engine = sqlalchemy.create_engine(self._url, poolclass=sqlalchemy.NullPool)
            # Nothing is committed, and closing rolls back.
            with engine.connect() as connection:
                self._driver, self.has_connected = connection.connection.driver_connection, True
                try:
                    rows = self._read(connection.execution_options(no_parameters=True))
                finally:
                    self._driver = None
            self.rows = rows
        except Exception as error:
            self.error = error

    def abandon(self) -> None:
        """Frees the thread, where the driver has a way."""
        driver = self._driver
        with suppress(Exception):
            if hasattr(driver, "interrupt"):
                driver.interrupt()
            else:
                with socket.socket(fileno=socket.dup(driver.fileno())) as line:
                    line.shutdown(socket.SHUT_RDWR)

    def _read(self, connection: Connection) -> list[bytes]:
        dialect = connection.dialect.name
        if dialect in _READ_ONLY:
            connection.exec_driver_sql(_READ_ONLY[dialect])
        else:
            log.warning(
                "%s cannot be told to only read; use an account that cannot write.", dialect
            )
        if dialect == "postgresql":
            # The server should not work on for nobody.
            milliseconds = max(int(1000 * (self._deadline - time.monotonic())), 0) + 100
            connection.exec_driver_sql(f"SET LOCAL statement_timeout = {milliseconds}")
        streaming = connection.execution_options(yield_per=_BATCH_ROWS)
        rows = []
        with streaming.exec_driver_sql(self._query) as result:
            for row in database_rows.packed(chain([result.keys()], result)):
                if time.monotonic() > self._deadline:
                    raise TimeoutError
                rows.append(row)
        return rows


def _url_of(database: Database) -> URL:
    try:
        url = sqlalchemy.make_url(database.url)
    except (exc.ArgumentError, ValueError):
        url = None
    # What follows a bare @ in a password is taken for the host, which a driver's errors quote.
    if url is None or any("@" in each for each in passwords_in(database.url.replace("%40", ""))):
        raise InputError(
            "the database's URL is not like postgresql://user@host:5432/name; in a password, write "
            "@ as %40, or use --password-file."
        )
    if database.password_file is not None:
        url = url.set(password=_password(Path(os.fsdecode(database.password_file))))
    if url.drivername in ("postgres", "postgresql"):
        older = is_installed("psycopg2") and not is_installed("psycopg")
        url = url.set(drivername="postgresql+psycopg2" if older else "postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database:
        # Otherwise a mistyped name would be created.
        name = url.database if "uri" in url.query else f"file:{quote(url.database)}"
        url = url.set(database=name).update_query_dict({"mode": "ro", "uri": "true"})
    return url


def _password(file: Path) -> str:
    try:
        return read_secret(file, _LONGEST_PASSWORD)
    except OSError as error:
        raise InputError(
            f'cannot read the password file "{file}": {cause(error)}.',
            shareable="cannot read its database's password.",
        ) from None


def _explained(attempt: _Attempt, passwords: list[str]) -> InputError:
    """A driver's words may quote a host, the query or a cell, so they stay at the site."""
    error = attempt.error
    if isinstance(error, InputError):
        return InputError(f"cannot use the query's result: {error}")
    if isinstance(error, ModuleNotFoundError):
        package = _FOR_PIP.get(error.name or "", error.name)
        return InputError(f"the database's driver is missing; run `pip install {package}`.")
    said = str(getattr(error, "orig", None) or error)
    for password in sorted(filter(None, passwords), key=len, reverse=True):
        said = said.replace(password, "***")
    said = said.strip().partition("\n")[0].rstrip(".")
    if not attempt.has_connected:
        kind = AbsentError if isinstance(error, exc.DBAPIError) else InputError
        return kind(
            f"cannot connect to the database: {said}.",
            shareable="cannot connect to its database; its owner can see why.",
        )
    if getattr(error, "connection_invalidated", False):
        return AbsentError(
            f"the connection to the database was cut, so no row is used: {said}.",
            shareable="the connection to its database was cut.",
        )
    return InputError(
        f"the query failed: {said}.", shareable="its query failed; its owner can see why."
    )
