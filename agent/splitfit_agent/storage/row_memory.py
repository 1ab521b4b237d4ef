"""Which rows a site's jobs have used, as sketches. It holds no cell of any row."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from msgspec import Struct

from splitfit_core.arrays import from_bytes, to_bytes
from splitfit_core.job.sums import Words
from splitfit_state.database import Database

FILE = "row_sets.sqlite"

# `used` is a `UsedRows`. A change to that, or to a sketch, needs a migration too.
_MIGRATIONS = [
    [
        """CREATE TABLE row_sets (
            number INTEGER PRIMARY KEY, job TEXT NOT NULL, selects INTEGER NOT NULL,
            used BLOB NOT NULL
        )""",
        "CREATE INDEX row_sets_by_job ON row_sets (job)",
    ]
]
# Each holds for the jobs that select rows and again for the rest, so neither kind evicts the other.
MOST_JOBS = 2048
MOST_BYTES = 32 * 2**20
_EVICT = """DELETE FROM row_sets WHERE number IN (
    SELECT number FROM (
        SELECT number, row_number() OVER newest AS jobs, sum(length(used)) OVER newest AS bytes
        FROM row_sets WHERE selects = ? WINDOW newest AS (ORDER BY number DESC)
    ) WHERE jobs > ? OR (jobs > 1 AND bytes > ?)
)"""


class RowSet(Struct, frozen=True):
    rows: Words
    having: dict[str, Words] = {}
    """For a job that sums each column by itself: its rows with a value, if any lacks one."""


class UsedRows(Struct, frozen=True):
    job: str
    header: tuple[str, ...]
    """The columns by which the rows were hashed."""
    columns: tuple[str, ...]
    """Those that the job summed."""
    by_column: bool
    by: str
    sets: dict[str, RowSet]
    """All of the job's rows under "", and each group's under its level."""
    site_filter: str | None = None
    """If the job showed this site's own sums, the text of whatever chose its rows."""


class RowMemory:
    def __init__(self, folder: Path) -> None:
        self._database = Database(folder / FILE, _MIGRATIONS)

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Of two jobs that begin together, the second to enter sees what the first has added."""
        with self._database.transaction():
            yield

    def of(self, job: str) -> list[UsedRows]:
        return self._read("= ?", job)

    def but(self, job: str) -> list[UsedRows]:
        return self._read("!= ?", job)

    def add(self, used: UsedRows, *, selects: bool) -> None:
        with self._database.transaction() as connection:
            connection.execute(
                "INSERT INTO row_sets (job, selects, used) VALUES (?, ?, ?)",
                [used.job, selects, to_bytes(used)],
            )
            connection.execute(_EVICT, [selects, MOST_JOBS, MOST_BYTES])

    def close(self) -> None:
        self._database.close()

    def _read(self, test: str, job: str) -> list[UsedRows]:
        found = self._database.select(f"SELECT used FROM row_sets WHERE job {test}", [job])
        return [from_bytes(data, UsedRows) for (data,) in found]
