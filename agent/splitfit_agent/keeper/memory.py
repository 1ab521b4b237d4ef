"""A keeper's key and what it has opened. They share a file, so that to lose one is to lose both."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from splitfit_core.arrays import from_bytes, to_bytes
from splitfit_core.fleet.seals import Shares
from splitfit_core.fleet.sweeps import Sweep
from splitfit_core.masking.masks import KEY_BYTES
from splitfit_state.database import Database

FILE = "keeper.sqlite"

_MIGRATIONS = [
    [
        "CREATE TABLE secret (key BLOB NOT NULL)",
        # Never deleted, or a coordinator could have a sweep opened again by calling its job ended.
        """CREATE TABLE openings (
            job TEXT NOT NULL, sweep INTEGER NOT NULL, named BLOB NOT NULL, fresh_at BLOB,
            PRIMARY KEY (job, sweep)
        ) WITHOUT ROWID""",
        """CREATE TABLE sums (
            job TEXT PRIMARY KEY, time REAL NOT NULL, began INTEGER NOT NULL,
            followed INTEGER NOT NULL, noisy BLOB
        )""",
        """CREATE TABLE members (
            job TEXT NOT NULL, device TEXT NOT NULL, PRIMARY KEY (job, device)
        ) WITHOUT ROWID""",
    ]
]


class Opened(NamedTuple):
    sweep: int
    named: bytes
    """A digest of the sweep and its seals."""


class Members(NamedTuple):
    devices: frozenset[str]
    complete: bool
    """The keeper has opened every sweep of the sum so far, so there are no others."""


class Memory:
    def __init__(self, folder: Path) -> None:
        self._database = Database(folder / FILE, _MIGRATIONS)
        with self._database.transaction() as connection:
            connection.execute(
                "INSERT INTO secret SELECT ? WHERE NOT EXISTS (SELECT * FROM secret)",
                [os.urandom(KEY_BYTES)],
            )
            self.secret: bytes = connection.execute("SELECT key FROM secret").fetchone()[0]

    def latest(self, job: str) -> Opened | None:
        query = "SELECT sweep, named FROM openings WHERE job = ? ORDER BY sweep DESC LIMIT 1"
        return next((Opened(*row) for row in self._database.select(query, [job])), None)

    def began_a_sum_at(self, job: str, point: bytes) -> bool:
        query = "SELECT 1 FROM openings WHERE job = ? AND fresh_at = ?"
        return bool(self._database.select(query, [job, point]))

    def members(self, sweep: Sweep) -> Members:
        """Those known to be in the sum that `sweep` adds to."""
        query = "SELECT followed FROM sums WHERE job = ? AND began = ?"
        if not (found := self._database.select(query, [sweep.job, sweep.began])):
            return Members(frozenset(), sweep.began == sweep.number)
        rows = self._database.select("SELECT device FROM members WHERE job = ?", [sweep.job])
        return Members(frozenset(name for (name,) in rows), found[0][0] == sweep.number - 1)

    def noisy_answer(self, job: str) -> Shares | None:
        """To the job's latest opening."""
        rows = self._database.select(
            "SELECT noisy FROM sums WHERE job = ? AND noisy NOTNULL", [job]
        )
        return from_bytes(rows[0][0], Shares) if rows else None

    def remember(
        self,
        sweep: Sweep,
        named: bytes,
        fresh_at: bytes | None,
        devices: Iterable[str],
        noisy: Shares | None,
        now: float,
    ) -> None:
        """On the disk when this returns."""
        job = sweep.job
        with self._database.transaction() as connection:
            known = self.members(sweep)
            connection.execute(
                "INSERT INTO openings VALUES (?, ?, ?, ?)", [job, sweep.number, named, fresh_at]
            )
            if not known.devices:
                connection.execute("DELETE FROM members WHERE job = ?", [job])
            connection.executemany(
                "INSERT OR IGNORE INTO members VALUES (?, ?)", ((job, name) for name in devices)
            )
            followed = sweep.number if known.complete else 0
            connection.execute(
                "REPLACE INTO sums VALUES (?, ?, ?, ?, ?)",
                [job, now, sweep.began, followed, noisy and to_bytes(noisy)],
            )

    def forget(self, before: float) -> None:
        """Drop the members and the noisy answer of each job with no opening since then."""
        with self._database.transaction() as connection:
            connection.execute(
                "DELETE FROM members WHERE job IN (SELECT job FROM sums WHERE time < ?)", [before]
            )
            connection.execute("DELETE FROM sums WHERE time < ?", [before])

    def close(self) -> None:
        self._database.close()
