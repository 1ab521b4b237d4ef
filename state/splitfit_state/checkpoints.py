"""Each open job's latest state.

A small state is a row. SQLite is ten times slower than the disk with a large one, so that goes to
whichever of two files the committed row does not name, and is synced before the new row names it.
That row holds the file's digest, since a copy of the folder may pair it with a later file.
"""

import hashlib
import os
import sqlite3
from collections.abc import Sequence
from pathlib import Path

from splitfit_state.database import Database
from splitfit_state.syncing import sync, sync_folder

TABLE = """CREATE TABLE checkpoints (
    job TEXT PRIMARY KEY, size INTEGER NOT NULL, file INTEGER, data BLOB NOT NULL
)"""

_LARGEST_ROW = 2**17


class Checkpoints:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._folder = database.path.with_suffix(".checkpoints")
        self._synced: set[Path] = set()
        self.sweep()

    def jobs(self) -> list[str]:
        return [job for (job,) in self._database.select("SELECT job FROM checkpoints")]

    def write(self, job: str, runs: Sequence[memoryview]) -> None:
        size = sum(map(len, runs))
        with self._database.transaction() as connection:
            if size <= _LARGEST_ROW:
                file, data = None, b"".join(runs)
            else:
                file, data = _spare_file(connection, job), _digest(runs)
                self._overwrite(self._path(job, file), runs)
            connection.execute(
                "INSERT INTO checkpoints VALUES (:job, :size, :file, :data) "
                "ON CONFLICT (job) DO UPDATE SET size = :size, file = :file, data = :data",
                {"job": job, "size": size, "file": file, "data": data},
            )

    def read(self, job: str) -> bytes:
        """Empty if there is none, or its file is not the one that was committed."""
        with self._database.transaction(write=False) as connection:
            size, file, data = connection.execute(
                "SELECT size, file, data FROM checkpoints WHERE job = ?", [job]
            ).fetchone() or (0, None, b"")
            if file is None:
                return bytes(data)
            try:
                with self._path(job, file).open("rb") as stored:
                    state = stored.read(size)
            except FileNotFoundError:
                return b""
        return state if _digest([memoryview(state)]) == data else b""

    def delete(self, job: str) -> None:
        """`sweep` once this is committed."""
        with self._database.transaction() as connection:
            # On a full disk, this makes the room for the commit.
            spare = self._path(job, _spare_file(connection, job))
            spare.unlink(missing_ok=True)
            self._synced.discard(spare)
            connection.execute("DELETE FROM checkpoints WHERE job = ?", [job])

    def sweep(self) -> None:
        """Remove the files of jobs that have no row."""
        with self._database.transaction():
            kept = {self._path(job, 0).stem for job in self.jobs()}
            for path in self._folder.glob("*.[01]"):
                if path.stem not in kept:
                    path.unlink()
                    self._synced.discard(path)

    def _path(self, job: str, file: int) -> Path:
        # A job's name comes off the wire.
        return self._folder / f"{hashlib.sha256(job.encode()).hexdigest()[:32]}.{file}"

    def _overwrite(self, path: Path, runs: Sequence[memoryview]) -> None:
        self._folder.mkdir(mode=0o700, exist_ok=True)
        # Not truncated: blocks that a file already has are quicker to write.
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            file.writelines(runs)
            file.flush()
            sync(file.fileno())
        if path not in self._synced:
            sync_folder(self._folder)
            sync_folder(self._folder.parent)
            self._synced.add(path)


def _digest(runs: Sequence[memoryview]) -> bytes:
    # This imports NumPy, which a device with nothing to do should not wait for.
    from splitfit_core.arrays import digest_of

    return digest_of(runs)


def _spare_file(connection: sqlite3.Connection, job: str) -> int:
    named = connection.execute("SELECT file FROM checkpoints WHERE job = ?", [job])
    return int(named.fetchone() == (0,))
