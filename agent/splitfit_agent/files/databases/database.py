"""What a site's owner says of its database. No job has a say in any of it."""

import math
import os
import re
from os import PathLike
from urllib.parse import unquote_plus

from msgspec import Struct

from splitfit_core.errors import InputError

TIMEOUT_SECONDS = 60.0

# A Path has made one slash of the two, and a settings file puts its own folder in front.
_SCHEME = re.compile(r"(^|/)(postgres(ql)?|mysql|mariadb|mssql|oracle|sqlite|\w+\+\w+):/")
_AFTER_USER = re.compile(r"://[^:/]*:(.+)@", re.DOTALL)
_AS_PARAMETER = re.compile(r"(?:password|passwd|pwd|secret|token)\s*=([^&;]+)", re.IGNORECASE)


class Database(Struct, frozen=True):
    url: str
    query: str
    password_file: bytes | None = None
    """A name need not be valid text."""
    timeout: float = TIMEOUT_SECONDS
    """Seconds for one reading, with its retries."""

    def __repr__(self) -> str:
        return "Database(...)"  # The URL may have a password.


def database_of(
    url: str | None,
    query: str | None,
    password_file: str | PathLike[str] | None,
    timeout: float | None,
) -> Database | None:
    if url is None:
        if (query, password_file, timeout) != (None, None, None):
            raise InputError("--query, --password-file and --query-timeout need a --database.")
        return None
    if not isinstance(url, str):
        raise InputError("database takes a URL as text, such as postgresql://user@host/name.")
    if not isinstance(query, str) or not query.strip():
        raise InputError('--database needs a --query, such as "SELECT * FROM visits".')
    if timeout is not None and not (0 < timeout <= 86400 and math.isfinite(timeout)):
        raise InputError("--query-timeout takes seconds, over 0 and up to 86400.")
    if password_file is not None and passwords_in(url):
        raise InputError("the database's URL has a password, and so has --password-file; keep one.")
    file = None if password_file is None else os.fsencode(password_file)
    return Database(url, query, file, float(timeout or TIMEOUT_SECONDS))


def passwords_in(url: str) -> list[str]:
    return _AFTER_USER.findall(url) + _AS_PARAMETER.findall(unquote_plus(url))


def refuse_as_a_file(name: str | PathLike[str]) -> None:
    """A message about a missing file would quote it, with any password."""
    if _SCHEME.search(os.fspath(name)):
        raise InputError(
            'a database\'s URL is not a file; give it to an agent as its setting "database", with '
            'a "query".'
        )
