"""The jobs that wait for a site's owner, and what the owner has decided."""

import sqlite3
import time
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from splitfit_agent.storage.audit import Audit, Entry
from splitfit_core.errors import InputError
from splitfit_state.database import Database

FILE = "approvals.sqlite"

Decision = Literal["approved", "denied"]

# An owner decides on a number, which is never used again. A job that changes after it was shown
# gets another, so a decision cannot fall on what the owner did not see.
_MIGRATIONS = [
    [
        """CREATE TABLE requests (
            number INTEGER PRIMARY KEY AUTOINCREMENT, job TEXT UNIQUE, terms BLOB NOT NULL,
            shown TEXT NOT NULL, decision TEXT, always INTEGER NOT NULL DEFAULT 0
        )""",
        "CREATE INDEX by_terms ON requests (terms)",
    ]
]
_DECISIONS = """SELECT decision FROM requests
    WHERE terms = ? AND (job = ? OR always) AND decision IS NOT NULL"""
_UNDECIDED = "decision IS NULL AND terms NOT IN (SELECT terms FROM requests WHERE always)"


class HeldJob(Struct, frozen=True, kw_only=True):
    """Its text is the analyst's, so escape it before you print it."""

    number: int = 0
    job: str
    time: float
    """When it came, in seconds since 1970."""
    analyst: str
    sites: tuple[str, ...]
    columns: tuple[str, ...] | None
    """None if it may use any that the policy allows."""
    options: dict[str, object]
    """With the filter as "where", and the "formula", in text."""
    disclosed: dict[str, list[str]]
    decision: Decision | None = None
    always: bool = False


class Approvals:
    """`terms` is a digest of a job's analyst, sites and options."""

    def __init__(self, folder: Path) -> None:
        self._database = Database(folder / FILE, _MIGRATIONS)

    def decision(self, job: str, terms: bytes) -> Decision | None:
        made = {decision for (decision,) in self._database.select(_DECISIONS, [terms, job])}
        return "denied" if "denied" in made else "approved" if made else None

    def hold(self, held: HeldJob, terms: bytes) -> int:
        """Its number, which it keeps for as long as the owner would be shown the same."""
        with self._database.transaction() as connection:
            for known in self._listed("job = ? AND terms = ?", held.job, terms):
                if known.disclosed == held.disclosed:
                    return known.number
            self.forget(held.job)
            values = held.job, terms, msgspec.json.encode(held).decode()
            added = "INSERT INTO requests (job, terms, shown) VALUES (?, ?, ?)"
            return connection.execute(added, values).lastrowid or 0

    def forget(self, job: str) -> None:
        """A decision for all like it outlasts the job."""
        with self._database.transaction() as connection:
            connection.execute("UPDATE requests SET job = NULL WHERE job = ?", [job])
            _drop_spent(connection)

    def jobs(self) -> list[str]:
        return [job for (job,) in self._database.select("SELECT job FROM requests") if job]

    def listed(self, decided: bool = False) -> list[HeldJob]:
        return self._listed(f"decision IS NOT NULL OR {_UNDECIDED}" if decided else _UNDECIDED)

    def decide(
        self, number: int, decision: Decision, always: bool, audit: Audit, by: str
    ) -> HeldJob:
        """It replaces an earlier decision, and is audited before it has any effect."""
        with self._database.transaction() as connection:
            found = self._listed("number = ?", number) if 0 < number < 2**63 else []
            if not found:
                raise InputError(
                    f"there is no request {number}; its job may have ended or changed. "
                    "`splitfit pending` lists them."
                )
            if always:
                alike = "terms = (SELECT terms FROM requests WHERE number = ?)"
                withdrawn = f"UPDATE requests SET always = 0, decision = NULL WHERE {alike}"
                connection.execute(f"{withdrawn} AND always", [number])
            decided = "UPDATE requests SET decision = ?, always = ? WHERE number = ?"
            connection.execute(decided, [decision, always, number])
            _drop_spent(connection)
            held = replace(found[0], decision=decision, always=always)
            detail = f"request {number} {decision} {'always' if always else 'once'}, by {by}"
            asked = held.analyst, held.sites, held.options
            with audit.noting(Entry(time.time(), held.job, 0, 0, "decision", 0, detail, *asked)):
                return held

    def close(self) -> None:
        self._database.close()

    def _listed(self, test: str, *values: object) -> list[HeldJob]:
        query = f"SELECT number, shown, decision, always FROM requests WHERE {test} ORDER BY number"
        return [
            replace(msgspec.json.decode(shown, type=HeldJob), number=n, decision=d, always=bool(a))
            for n, shown, d, a in self._database.select(query, values)
        ]


def _drop_spent(connection: sqlite3.Connection) -> None:
    connection.execute("DELETE FROM requests WHERE job IS NULL AND NOT always")
