"""Jobs, with their history, checkpoints and results, in SQLite. Every call blocks on the disk."""

import json
import sqlite3
import time
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.arrays import from_bytes, in_parts, to_bytes, to_runs
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.methods import METHODS
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.status import Ending, JobStatus
from splitfit_core.results.model import Progress
from splitfit_core.results.network import NetworkResult
from splitfit_core.results.result import Result, kind_of
from splitfit_state import checkpoints
from splitfit_state.database import Database, Migration

FILE_NAME = "jobs.sqlite"

CHECKPOINT_FORMAT = 1
"""Raise it whenever a `JobState`, or anything in one, changes its fields or their meaning."""

# SQLite holds no value over 1 GB, and a download should not need the whole result in memory.
_PART_BYTES = 2**20

_MIGRATIONS: list[Migration] = [
    [
        """CREATE TABLE jobs (
            number INTEGER PRIMARY KEY,
            id TEXT NOT NULL UNIQUE,
            analyst TEXT NOT NULL,
            key TEXT NOT NULL,
            title TEXT NOT NULL,
            spec TEXT NOT NULL,
            deadline REAL NOT NULL,
            grace REAL NOT NULL,
            submitted REAL NOT NULL,
            sites TEXT NOT NULL,
            round INTEGER NOT NULL DEFAULT 1,
            notes TEXT NOT NULL DEFAULT '[]',
            checkpoint_format INTEGER,
            ending TEXT,
            ended REAL,
            error TEXT NOT NULL DEFAULT '',
            bad_input INTEGER NOT NULL DEFAULT 0,
            result_kind TEXT,
            UNIQUE (analyst, key)
        )""",
        """CREATE TABLE history (
            job TEXT NOT NULL, round INTEGER NOT NULL, progress BLOB NOT NULL,
            PRIMARY KEY (job, round)
        ) WITHOUT ROWID""",
        checkpoints.TABLE,
        """CREATE TABLE results (
            job TEXT NOT NULL, part INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (job, part)
        )""",
    ],
    [
        # Keys are an owner's own, so the old column takes its UNIQUE with it.
        "ALTER TABLE jobs RENAME COLUMN analyst TO owner",
        "ALTER TABLE jobs ADD COLUMN analyst TEXT NOT NULL DEFAULT ''",
        "UPDATE jobs SET analyst = owner",
    ],
    [
        """CREATE TABLE starts (
            job TEXT NOT NULL, part INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (job, part)
        )"""
    ],
    [
        # Sites and keepers remember a job by its ID, and a late submission still has its key.
        """CREATE TABLE deleted (
            id TEXT PRIMARY KEY, owner TEXT NOT NULL, key TEXT NOT NULL, UNIQUE (owner, key)
        ) WITHOUT ROWID"""
    ],
]

_STATUS = """SELECT id, analyst, title, ending, submitted, round, json_array_length(sites), notes,
    error, bad_input, iif(json_valid(spec), json_extract(spec, '$.fleet'), NULL),
    iif(json_valid(spec), iif(json_type(spec, '$.training') = 'object',
        json_extract(spec, '$.installed'), NULL), NULL) FROM jobs"""
_VISIBLE = "(:owner IS NULL OR owner = :owner)"


class JobEnd(Struct, frozen=True):
    ending: Ending
    error: str = ""
    bad_input: bool = False


class Store:
    """Where a call takes an `owner`, it sees only that one's jobs, or all of them for None."""

    def __init__(self, folder: Path) -> None:
        self._database = Database(folder / FILE_NAME, _MIGRATIONS, shrinks=True)
        self._checkpoints = checkpoints.Checkpoints(self._database)

    def close(self) -> None:
        self._database.close()

    def add(self, state: JobState, key: str, owner: str | None = None, start: bytes = b"") -> None:
        """`owner` is as `Authority.owner` gives it, and by default the analyst's name."""
        spec = state.spec
        names = {"loss": spec.loss, "target": spec.target[:80], "installed": spec.installed[:80]}
        title = METHODS[spec.method].title.format(**names)
        title += f' on fleet "{spec.fleet[:80]}"' if spec.fleet else ""
        whose = state.id, state.analyst, owner or state.analyst, key
        terms = title, msgspec.json.encode(spec).decode(), state.deadline, state.grace
        with self._database.transaction() as connection:
            if self._was_deleted(state.id, None):
                raise SplitfitError(f"the ID {state.id} was a deleted job's; submit the job again.")
            connection.execute(
                "INSERT INTO jobs (id, analyst, owner, key, title, spec, deadline, grace, "
                "submitted, sites) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (*whose, *terms, time.time(), json.dumps(state.sites)),
            )
            if start:
                parts = enumerate(in_parts([memoryview(start)], _PART_BYTES))
                rows = ((state.id, *part) for part in parts)
                connection.executemany("INSERT INTO starts VALUES (?, ?, ?)", rows)

    def start(self, job: str) -> bytes:
        """The weights that an open job came with. It needs them whenever it begins again."""
        rows = self._database.select("SELECT data FROM starts WHERE job = ? ORDER BY part", (job,))
        return b"".join(data for (data,) in rows)

    def keep(self, job: str, reached: JobState | Result) -> None:
        """One commit for the round. A job that ended while the round ran stays as it is."""
        if isinstance(reached, JobState):
            self._keep_checkpoint(reached)
        else:
            self._keep_result(job, reached)

    def keep_sweep(self, job: str, number: int, history: list[Progress]) -> None:
        """For a fleet's job, whose checkpoint is elsewhere."""
        with self._database.transaction() as connection:
            change = "UPDATE jobs SET round = ? WHERE id = ? AND ending IS NULL"
            if connection.execute(change, (number, job)).rowcount:
                _write_history(connection, job, history)

    def end(self, job: str, how: JobEnd) -> None:
        """The first ending of a job is the one that stays."""
        with self._database.transaction() as connection:
            self._end(connection, job, how)
        self._checkpoints.sweep()

    def delete(self, job: str, owner: str | None = None) -> bool:
        """All but its ID and key. False if that was done before. `shrink` frees the space."""
        with self._database.transaction() as connection:
            if self._was_deleted(job, owner):
                return False
            if not self.status(job, owner).ended:
                raise SplitfitError(
                    f"job {job} is still open; wait for its end, or `splitfit cancel {job}` first."
                )
            for table in ("history", "results"):
                connection.execute(f"DELETE FROM {table} WHERE job = ?", (job,))
            remember = "INSERT INTO deleted SELECT id, owner, key FROM jobs WHERE id = ?"
            connection.execute(remember, (job,))
            connection.execute("DELETE FROM jobs WHERE id = ?", (job,))
        return True

    def ended_before(self, moment: float) -> list[str]:
        query = "SELECT id FROM jobs WHERE ended < ? ORDER BY number"
        return [job for (job,) in self._database.select(query, (moment,))]

    def shrink(self) -> None:
        self._database.shrink()

    def submitted_under(self, owner: str, key: str, spec: FitSpec) -> str | None:
        gone = "SELECT id FROM deleted WHERE owner = ? AND key = ?"
        for (job,) in self._database.select(gone, (owner, key)):
            raise InputError(f"this key was used for job {job}, which was deleted; use a new key.")
        query = "SELECT id, spec FROM jobs WHERE owner = ? AND key = ?"
        for job, stored in self._database.select(query, (owner, key)):
            if msgspec.json.decode(stored, type=FitSpec) != spec:
                raise InputError(f"this key was used for job {job}, which has other options.")
            return str(job)
        return None

    def status(self, job: str, owner: str | None = None) -> JobStatus:
        """The store knows nothing of turns or sites, so every open job is "queued" here."""
        query = f"{_STATUS} WHERE id = :job AND {_VISIBLE}"
        if not (rows := self._database.select(query, {"job": job, "owner": owner})):
            if self._was_deleted(job, owner):
                raise InputError(f"job {job} has ended and was deleted.")
            raise InputError(f'there is no job "{job[:80]}"; `splitfit jobs` lists them.')
        return _status(rows[0])

    def statuses(self, owner: str | None, most_ended: int | None) -> list[JobStatus]:
        """Every open job and the latest of those that have ended, oldest first."""
        query = f"""{_STATUS} WHERE {_VISIBLE} AND (ending IS NULL OR number IN (
            SELECT number FROM jobs WHERE {_VISIBLE} AND ending IS NOT NULL
            ORDER BY ended DESC LIMIT :most
        )) ORDER BY number"""
        most = -1 if most_ended is None else most_ended
        return list(map(_status, self._database.select(query, {"owner": owner, "most": most})))

    def history(self, job: str, after_round: int = 0) -> list[Progress]:
        query = "SELECT progress FROM history WHERE job = ? AND round > ? ORDER BY round"
        rows = self._database.select(query, (job, after_round))
        return [from_bytes(data, Progress) for (data,) in rows]

    def result_part(self, job: str, part: int) -> tuple[str, bytes] | None:
        """The result's kind and a run of its bytes. Parts count from 0, and None is the end."""
        query = "SELECT result_kind, data FROM results JOIN jobs ON job = id"
        rows = self._database.select(f"{query} WHERE job = ? AND part = ?", (job, part))
        return rows[0] if rows else None

    def resume(self, job: str) -> JobState:
        """An open job's checkpoint, or a fresh start if it has none that this release can read."""
        columns = "analyst, spec, deadline, grace, sites, round, notes, checkpoint_format"
        with self._database.transaction(write=False) as connection:
            row = connection.execute(f"SELECT {columns} FROM jobs WHERE id = ?", (job,)).fetchone()
            checkpoint = self._checkpoints.read(job)
        analyst, spec, deadline, grace, sites, round, notes, written = row
        if written == CHECKPOINT_FORMAT:
            with suppress(msgspec.DecodeError, ValueError, SplitfitError):
                return from_bytes(checkpoint, JobState)
        try:
            spec = msgspec.json.decode(spec, type=FitSpec)
        except msgspec.DecodeError as error:
            raise SplitfitError(f"this release cannot read the job's options: {error}.") from None
        state = JobState(
            job, spec, tuple(json.loads(sites)), analyst=analyst, deadline=deadline, grace=grace
        )
        if written is None:
            return state
        if spec.guarantee is not None:
            # Only the checkpoint knew how much of the job's ε its sites have released.
            raise SplitfitError(
                f"the checkpoint of round {round} could not be read, and a private fit that began "
                "again would spend more than its ε; submit it as a new job."
            )
        note = f"The checkpoint of round {round} could not be read, so the fit began again."
        # Sites may have answered the stored round, and they never go back.
        return replace(state, round=round + 1, notes=(*json.loads(notes), note))

    def _was_deleted(self, job: str, owner: str | None) -> bool:
        query = f"SELECT 1 FROM deleted WHERE id = :job AND {_VISIBLE}"
        return bool(self._database.select(query, {"job": job, "owner": owner}))

    def _keep_checkpoint(self, state: JobState) -> None:
        runs = list(to_runs(state))
        sites, notes = json.dumps(state.sites), json.dumps(state.notes)
        with self._database.transaction() as connection:
            still_open = connection.execute(
                "UPDATE jobs SET round = ?, sites = ?, notes = ?, checkpoint_format = ? "
                "WHERE id = ? AND ending IS NULL",
                (state.round, sites, notes, CHECKPOINT_FORMAT, state.id),
            ).rowcount
            if still_open:
                self._checkpoints.write(state.id, runs)
                _write_history(connection, state.id, state.fit.history if state.fit else [])

    def _keep_result(self, job: str, result: Result) -> None:
        kind, data = kind_of(result), result.to_bytes()
        with self._database.transaction() as connection:
            if self._end(connection, job, JobEnd("done", _shortfall(result))):
                connection.execute("UPDATE jobs SET result_kind = ? WHERE id = ?", (kind, job))
                # A fleet's job has no sites until its result names them.
                connection.execute(
                    "UPDATE jobs SET sites = ? WHERE id = ? AND sites = '[]'",
                    (json.dumps(result.fit.site_names), job),
                )
                parts = enumerate(in_parts([memoryview(data)], _PART_BYTES))
                rows = ((job, *part) for part in parts)
                connection.executemany("INSERT INTO results VALUES (?, ?, ?)", rows)
                _write_history(connection, job, list(result.history))
        self._checkpoints.sweep()

    def _end(self, connection: sqlite3.Connection, job: str, how: JobEnd) -> bool:
        # First, since on a full disk this makes the room for the rest.
        self._checkpoints.delete(job)
        connection.execute("DELETE FROM starts WHERE job = ?", (job,))
        changed = connection.execute(
            "UPDATE jobs SET ending = ?, ended = ?, error = ?, bad_input = ?, "
            "checkpoint_format = NULL WHERE id = ? AND ending IS NULL",
            (how.ending, time.time(), how.error, how.bad_input, job),
        )
        return changed.rowcount == 1


def _shortfall(result: Result) -> str:
    """In a list of jobs, "done" alone would pass a network that diverged for a success."""
    if isinstance(result, NetworkResult) and result.fit.stopped_short:
        return f'stopped short, with status "{result.fit.outcome}"'
    return ""


def _write_history(connection: sqlite3.Connection, job: str, history: list[Progress]) -> None:
    if not history:  # The fit has begun, perhaps again.
        connection.execute("DELETE FROM history WHERE job = ?", (job,))
    (last,) = connection.execute("SELECT max(round) FROM history WHERE job = ?", (job,)).fetchone()
    connection.executemany(
        "INSERT INTO history VALUES (?, ?, ?)",
        ((job, entry.round, to_bytes(entry)) for entry in history if entry.round > (last or 0)),
    )


def _status(row: sqlite3.Row) -> JobStatus:
    id, analyst, title, ending, submitted, round, sites, notes, error, bad_input = row[:10]
    fleet, network = row[10:]
    return JobStatus(
        id=id,
        analyst=analyst,
        title=title,
        stage=ending or "queued",
        submitted=submitted,
        round=round,
        sites=sites,
        notes=tuple(json.loads(notes)),
        error=error,
        bad_input=bool(bad_input),
        fleet=fleet or "",
        network=network or "",
    )
