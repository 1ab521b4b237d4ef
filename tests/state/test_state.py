import sqlite3

import pytest

from splitfit_core.errors import SplitfitError
from splitfit_state.database import Database, StorageError
from splitfit_state.folder import locked, write_durably

FIRST = ["CREATE TABLE t (a)", "INSERT INTO t VALUES (1)"]
SECOND = ["ALTER TABLE t ADD COLUMN b DEFAULT 2"]


def rows(database):
    with database.transaction(write=False) as connection:
        return connection.execute("SELECT * FROM t").fetchall()


def test_an_old_schema_is_migrated_and_a_newer_one_refused(tmp_path):
    Database(tmp_path / "db", [FIRST]).close()
    assert rows(Database(tmp_path / "db", [FIRST, SECOND])) == [(1, 2)]
    with pytest.raises(SplitfitError, match="version 2; upgrade"):
        Database(tmp_path / "db", [FIRST])


def test_a_failed_migration_changes_nothing(tmp_path):
    Database(tmp_path / "db", [FIRST]).close()
    with pytest.raises(StorageError):
        Database(tmp_path / "db", [FIRST, [*SECOND, "NOT SQL"]])
    assert rows(Database(tmp_path / "db", [FIRST])) == [(1,)]


def test_a_full_database_keeps_what_was_committed(tmp_path):
    database = Database(tmp_path / "db", [FIRST])
    with database.transaction() as connection:
        connection.execute("PRAGMA max_page_count = 4")
    with pytest.raises(StorageError, match="full"), database.transaction() as connection:
        connection.execute("UPDATE t SET a = ?", [sqlite3.Binary(bytes(10**6))])
    assert rows(database) == [(1,)]


def test_a_thread_that_outlives_its_database_gets_a_plain_error(tmp_path):
    database = Database(tmp_path / "db", [FIRST])
    database.close()
    for use in (rows, Database.empty_log):
        with pytest.raises(StorageError, match="closed"):
            use(database)


def test_a_folder_has_one_holder_and_private_files(tmp_path):
    folder = tmp_path / "state"
    with locked(folder):
        write_durably(folder / "key", b"secret")
        database = Database(folder / "db", [FIRST])
        assert {path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())} == {0}
        with pytest.raises(SplitfitError, match="another"), locked(folder):
            pass
        database.close()
    with locked(folder):
        assert (folder / "key").read_bytes() == b"secret"
