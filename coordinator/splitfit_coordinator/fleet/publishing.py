"""The model that each fleet's devices should hold, and the jobs that were published before it."""

import hashlib
import logging
import mmap
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.results.model import ModelResult
from splitfit_core.results.network import NetworkResult
from splitfit_core.results.result import kind_in
from splitfit_proto.transport import limits
from splitfit_state.database import Database
from splitfit_state.folder import cause, make_private, write_durably

log = logging.getLogger(__name__)

FILE_NAME = "published.sqlite"

MOST_NAMES = 100
"""A model of more sites goes without their names, or a device's traffic would grow with them."""

_MIGRATIONS = [
    [
        # Only a fleet's latest has `data`. The others tell which job a device's model came from.
        # A network's `data` is empty: it may be too large for a row, and has a file.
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
    data: bytes | mmap.mmap = field(repr=False, compare=False)
    """The device's file. A mapping outlasts its file, so a delivery under way is not cut short."""


class Publishing:
    """Threads may share one. Only the running coordinator publishes."""

    def __init__(self, folder: Path) -> None:
        self._database = Database(folder / FILE_NAME, _MIGRATIONS)
        self._networks, self._latest = folder / "published", dict[str, Published]()
        query = "SELECT fleet, job, digest, data FROM publications WHERE data IS NOT NULL"
        for fleet, job, digest, data in self._database.select(query):
            try:
                self._latest[fleet] = Published(job, digest, data or self._mapped(digest))
            except SplitfitError as error:
                log.warning('publish job %s to fleet "%s" again: %s', job, fleet, error)
        self._publishing = threading.Lock()

    def close(self) -> None:
        self._database.close()

    def published(self, fleet: str) -> Published | None:
        """It reads no disk, and never waits."""
        return self._latest.get(fleet)

    def publish(self, fleet: str, job: str, result: bytes, publisher: str) -> None:
        """`result` is the job's model file. It takes the place of any other, earlier or later."""
        is_network = kind_in(result) == "network"
        data = _network_for_devices(result) if is_network else _model_for_devices(result)
        latest = Published(job, hashlib.sha256(data).hexdigest(), data)
        with self._publishing:
            if latest == self.published(fleet):
                return
            if is_network:
                make_private(self._networks)
                write_durably(self._networks / latest.digest, data)
                latest, data = Published(job, latest.digest, self._mapped(latest.digest)), b""
            with self._database.transaction() as sql:
                sql.execute("UPDATE publications SET data = NULL WHERE fleet = ?", (fleet,))
                row = fleet, job, latest.digest, publisher, time.time(), data
                sql.execute("INSERT INTO publications VALUES (NULL, ?, ?, ?, ?, ?, ?)", row)
            self._latest[fleet] = latest
            self._drop_unpublished()
        log.info('"%s" published job %s to fleet "%s"', publisher, job, fleet)

    def jobs(self, fleet: str) -> dict[str, str]:
        """By digest, the job of each model that the fleet was ever sent."""
        query = "SELECT digest, job FROM publications WHERE fleet = ? ORDER BY number"
        return dict(self._database.select(query, (fleet,)))

    def _mapped(self, digest: str) -> mmap.mmap:
        path = self._networks / digest
        try:
            with path.open("rb") as file:
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError as error:
            raise SplitfitError(f'cannot read "{path}": {cause(error)}.') from None
        except ValueError:
            raise SplitfitError(f'"{path}" is empty.') from None

    def _drop_unpublished(self) -> None:
        wanted = {self._networks / each.digest for each in self._latest.values()}
        for path in set(self._networks.glob("*")) - wanted:
            with suppress(OSError):
                path.unlink()


def _network_for_devices(result: bytes) -> bytes:
    if len(result) > limits.MAX_PUBLISHED_NETWORK_BYTES:
        raise InputError(
            f"the network takes {len(result):,} bytes, and splitfit's limit "
            f"(MAX_PUBLISHED_NETWORK_BYTES) is {limits.MAX_PUBLISHED_NETWORK_BYTES:,}; freeze "
            "some layers, which then stay at the devices."
        )
    network = NetworkResult.from_bytes(result)
    if len(network.fit.site_names) > MOST_NAMES:
        return replace(network, fit=replace(network.fit, site_names=())).to_bytes()
    return result


def _model_for_devices(result: bytes) -> bytes:
    model = ModelResult.from_bytes(result)
    if len(model.fit.site_names) > MOST_NAMES:
        result = replace(model, fit=replace(model.fit, site_names=())).to_bytes()
    if len(result) > limits.MAX_PUBLISHED_BYTES:
        raise InputError(
            f"the model takes {len(result):,} bytes, and splitfit's limit (MAX_PUBLISHED_BYTES) is "
            f"{limits.MAX_PUBLISHED_BYTES:,}; fit one with fewer columns."
        )
    return result
