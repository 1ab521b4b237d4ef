"""SQLite files that sqlite3 and pandas wrote, given like any file."""

import gzip
import sqlite3
from contextlib import closing

import pandas as pd
import pytest

from splitfit_agent.files.data_file import DataFile
from splitfit_agent.files.formats import database_rows, sqlite
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.reading import read_table
from splitfit_core.errors import AbsentError, InputError


def cells(table):
    return dict(zip(table.names, (each.to_list() for each in table.cells()), strict=True))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a #1?.db"


@pytest.fixture
def writer(path):
    with closing(sqlite3.connect(path, isolation_level=None)) as writer:
        writer.executescript('CREATE TABLE "t""" (x); CREATE INDEX i ON "t""" (x);')
        writer.execute('INSERT INTO "t""" VALUES (3), (1)')
        yield writer


@pytest.mark.parametrize("packed", [False, True])
def test_it_is_read_as_parquet_of_the_same_frame_is(path, tmp_path, packed):
    frame = pd.DataFrame(
        {"n": [2**60 + 1, 2, 3], "x": [1.234, None, 2], "ok": [True, False, True]}
        | {"city": ["Zürich", None, "007"], "none": [None] * 3}
    )
    with closing(sqlite3.connect(path)) as writer:
        writer.execute("PRAGMA journal_mode = WAL")
        frame.to_sql("visits", writer, index=False, dtype={"ok": "BOOLEAN"})
    if packed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    frame.to_parquet(tmp_path / "same.parquet")
    before = path.read_bytes()
    assert read_table(path).fingerprint() == read_table(tmp_path / "same.parquet").fingerprint()
    assert path.read_bytes() == before


def test_committed_rows_in_the_wal_count_and_a_job_keeps_its_own(path, writer):
    writer.executescript("PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0;")
    data = DataFile(path)
    data.now()
    _, snapshot = data.now()
    writer.execute('INSERT INTO "t""" VALUES (2)')
    writer.executescript('BEGIN; INSERT INTO "t""" VALUES (9);')
    assert cells(data()) == cells(read_table(path.parent)) == {"x": [3, 1, 2]}
    assert cells(read_table(path, ReadOptions(last_rows=2))) == {"x": [1, 2]}
    assert cells(DataFile(path).as_of(snapshot)) == {"x": [3, 1]}
    writer.executescript('UPDATE "t""" SET x = 4 WHERE x = 1;')
    assert DataFile(path).as_of(snapshot) is None


def test_a_column_of_mixed_types_keeps_each_value(path, writer, monkeypatch):
    monkeypatch.setattr(database_rows, "_BATCH_CELLS", 2)
    writer.execute('''INSERT INTO "t""" VALUES (1.234), (NULL), ('5'), ('NA')''')
    assert cells(read_table(path)) == {"x": [3, 1, 1.234, None, 5, None]}


@pytest.mark.parametrize("decimal", [None, "comma"])
def test_in_a_private_job_no_row_changes_how_another_is_read(path, writer, decimal):
    def private():
        return cells(read_table(path, ReadOptions(decimal=decimal)).row_by_row(["x"]))["x"]

    writer.execute('INSERT INTO "t""" VALUES (1.234)')
    before = private()
    writer.execute('''INSERT INTO "t""" VALUES ('1,5'), ('unknown')''')
    assert private()[:3] == before
    assert list(map(float, before)) == [3, 1, 1.234]


def test_several_tables_are_named_to_the_owner_alone(path, writer):
    writer.execute("CREATE TABLE wards (id INTEGER PRIMARY KEY AUTOINCREMENT)")
    with pytest.raises(InputError, match=r'"wards"; copy one .* --query') as refusal:
        read_table(path)
    assert "wards" not in refusal.value.shareable
    assert "sqlite_sequence" not in str(refusal.value)


def test_a_lock_is_waited_for_only_so_long(path, writer, monkeypatch):
    monkeypatch.setattr(sqlite, "LOCK_SECONDS", 0.01)
    writer.execute("BEGIN EXCLUSIVE")
    with pytest.raises(AbsentError, match="a writer has kept it locked"):
        read_table(path)


@pytest.mark.parametrize("size", [100, 4096, 5000, 8192])
def test_a_file_that_is_cut_short_is_refused(path, writer, size):
    writer.close()
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_table(path)
