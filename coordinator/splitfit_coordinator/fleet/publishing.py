"""The model that each fleet's devices should hold, and the jobs that were published before it."""

import hashlib
import logging
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from splitfit_core.errors import InputError
from splitfit_core.results.model import ModelResult
from splitfit_proto.transport import limits
from splitfit_state.database import Database

log = logging.getLogger(__name__)

FILE_NAME = "published.sqlite"

MOST_NAMES = 100
"""A model of more sites goes without their names, or a device's traffic would grow with them."""

_MIGRATIONS = [
    [
        # Only a fleet's latest has `data`. The others tell which job a device's model came from.
        """CREATE TABLE publications (
            number INTEGER PRIMARY KEY,
            fleet TEXT NOT NULL,
            job TEXT NOT NULL,
            digest TEXT NOT NULL,
            publisher TEXT NOT NULL,
            time REAL NOT NULL,
            data BLOB
        )"""
    ]
]


@dataclass(frozen=True)
class Published:
    job: str
    digest: str
    """SHA-256 of `data`, in hex."""
    data: bytes = field(repr=False)
    """The device's model.json."""


class Publishing:
    """Threads may share one. Only the running coordinator publishes."""

    def __init__(self, folder: Path) -> None:
        self._database = Database(folder / FILE_NAME, _MIGRATIONS)
        query = "SELECT fleet, job, digest, data FROM publications WHERE data IS NOT NULL"
        self._latest = {fleet: Published(*rest) for fleet, *rest in self._database.select(query)}
        self._publishing = threading.Lock()

    def close(self) -> None:
        self._database.close()

    def published(self, fleet: str) -> Published | None:
        """It reads no disk, and never waits."""
        return self._latest.get(fleet)

    def publish(self, fleet: str, job: str, result: bytes, publisher: str) -> None:
        """`result` is the job's model file. It takes the place of any other, earlier or later."""
        data = _for_devices(result)
        latest = Published(job, hashlib.sha256(data).hexdigest(), data)
        with self._publishing:
            if latest == self.published(fleet):
                return
            with self._database.transaction() as sql:
                sql.execute("UPDATE publications SET data = NULL WHERE fleet = ?", (fleet,))
                row = fleet, job, latest.digest, publisher, time.time(), data
                sql.execute("INSERT INTO publications VALUES (NULL, ?, ?, ?, ?, ?, ?)", row)
            self._latest[fleet] = latest
        log.info('"%s" published job %s to fleet "%s"', publisher, job, fleet)

    def jobs(self, fleet: str) -> dict[str, str]:
        """By digest, the job of each model that the fleet was ever sent."""
        query = "SELECT digest, job FROM publications WHERE fleet = ? ORDER BY number"
        return dict(self._database.select(query, (fleet,)))


def _for_devices(result: bytes) -> bytes:
    model = ModelResult.from_bytes(result)
    if len(model.fit.site_names) > MOST_NAMES:
        result = replace(model, fit=replace(model.fit, site_names=())).to_bytes()
    if len(result) > limits.MAX_PUBLISHED_BYTES:
        raise InputError(
            f"the model takes {len(result):,} bytes, and splitfit's limit (MAX_PUBLISHED_BYTES) is "
            f"{limits.MAX_PUBLISHED_BYTES:,}; fit one with fewer columns."
        )
    return result
