"""A folder or a pattern is one site, whose table is that of its files put end to end."""

import gzip
import json
import os
import random

import msgspec
import numpy as np
import pandas as pd
import pytest

from splitfit.inputs.site_names import site_names
from splitfit_agent.files.logs import folder
from splitfit_agent.files.logs.listing import listing, version_of
from splitfit_agent.files.logs.snapshot import Snapshot
from splitfit_agent.files.read_options import DETECT, ReadOptions
from splitfit_agent.files.reading import read_again, read_now, read_table, read_with_form
from splitfit_agent.files.source import ChangedError, MissingError
from splitfit_agent.tables.sparse_table import table_from_bytes
from splitfit_core.errors import InputError


def write(root, files):
    for name, text in files.items():
        path, data = root / name, text if isinstance(text, bytes) else text.encode()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    return root


def values(table, name="x"):
    return table.column(name).cells.to_list()


@pytest.mark.parametrize("seed", range(4))
def test_any_mix_of_formats_and_columns_is_what_pandas_joins(tmp_path, seed):
    rng, frames = np.random.default_rng(seed), []
    savers = [
        lambda frame, path: frame.to_csv(path, index=False),
        lambda frame, path: frame.to_csv(path, index=False, compression="gzip"),
        lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
        lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
        lambda frame, path: frame.to_json(path, orient="records", lines=True),
        lambda frame, path: frame.to_parquet(path),
    ]
    for day, save in enumerate(rng.permutation(savers), 7):
        rows = rng.integers(1, 9)
        numbers = {name: rng.normal(size=rows).round(2) for name in "abc"}
        frame = pd.DataFrame({**numbers, "kind": rng.choice(["né", "x, y"], rows)})
        frames.append(frame[rng.permutation(frame.columns)[: rng.integers(3, 5)]])
        save(frames[-1], tmp_path / f"day-{day}")
    table, joined = read_table(tmp_path), pd.concat(frames)
    assert table.names == tuple(joined.columns)
    for name in joined:
        assert values(table, name) == [None if pd.isna(each) else each for each in joined[name]]
    assert table_from_bytes(table.to_bytes()).fingerprint() == table.fingerprint()


@pytest.mark.parametrize(
    "names",
    [
        ["day-9.csv", "day-10.csv.gz", "Day-11.csv"],
        ["log.csv.10.gz", "log.csv.2.gz", "log.csv.1", "log.csv"],
        ["log.csv-20231231.gz", "log.csv-20240101", "log.csv"],
        ["log-2023-12-31.csv", "log-2024-1-2.csv", "log-2024-01-10.csv", "log.csv"],
        ["log.2024-01-01", "log.2024-01-02", "log"],
        ["2024-01-01.csv", "current.csv"],
        ["2023/12/31.csv", "2024/2/1.csv", "2024/10/1.csv"],
    ],
)
def test_files_go_from_the_oldest_to_the_newest(tmp_path, names):
    write(tmp_path, dict.fromkeys(random.Random(0).sample(names, len(names)), ""))
    assert [each.path for each in listing(tmp_path / "**/*").files] == [tmp_path / n for n in names]


def test_each_row_counts_once_among_what_else_a_folder_gathers(tmp_path):
    debris = [".1.csv", "1.csv~", "1.csv.bak", "3.csv.tmp", "3.csv.part", "~$1.xlsx", "_SUCCESS"]
    write(tmp_path, dict.fromkeys(debris, "x,y\n9,9\n") | {"README.md": "# Data", "old/1.csv": ""})
    write(tmp_path, {"1.csv": "x,y\n1,1\n", "2.csv.gz": "x,y\n2,2\n", "3.csv": "x,y\n3,3\n"})
    write(tmp_path, {"4.csv": "", "5.csv": "x,y,new\n", "6.csv": "\n\n"})
    (tmp_path / "1.csv.gz").write_bytes(gzip.compress(b"x,y\n1,1\n")[:-9])
    (tmp_path / "current.csv").symlink_to("3.csv")
    os.mkfifo(tmp_path / "pipe")
    table, form = read_with_form(tmp_path, DETECT)
    assert (table.names, values(table)) == (("x", "y"), [1, 2, 3])
    assert form["files"] == '3 files, "1.csv" to "3.csv"'
    not_data, subfolder = table.notes
    assert '"README.md", "pipe"' in not_data
    assert '"old"' in subfolder
    assert "**/*.csv" in subfolder


def test_a_pattern_takes_only_its_files_but_a_file_so_named_is_itself(tmp_path):
    root = write(tmp_path / "in[box]", {f"a{n}.csv": f"x,y\n{n},0\n" for n in (1, 2, 3)})
    assert values(read_table(root / "a[13].csv")) == [1, 3]
    assert values(read_table(root)) == [1, 2, 3]
    write(root, {"a[13].csv": "x,y\n7,0\n"})
    assert values(read_table(root / "a[13].csv")) == [7]


@pytest.mark.parametrize("path", ["none/*.csv", "*.tsv", "*.csv", "."])
def test_no_file_and_only_empty_files_are_worth_waiting_for(tmp_path, path):
    with pytest.raises(MissingError) as caught:
        read_table(write(tmp_path, {"a.csv": ""}) / path)
    assert str(tmp_path) not in caught.value.shareable


@pytest.mark.parametrize(
    "text", ["Ask Jo about this\nbefore May\n", "5,6\n7,8\n", b"\x89PNG\0\0\1", "1 1:2\n"]
)
@pytest.mark.parametrize("name", ["0", "z"])
def test_a_file_that_is_not_the_sites_data_is_named_to_its_owner_alone(tmp_path, name, text):
    write(tmp_path, {"a.csv": "x,y\n1,2\n", "b.csv": "x,y\n3,4\n", f"{name}.dat": text})
    with pytest.raises(InputError, match=f'^[^"]*"{tmp_path}/{name}.dat"') as caught:
        read_table(tmp_path)
    assert ".dat" not in caught.value.shareable
    assert values(read_table(tmp_path / "*.csv")) == [1, 3]


def test_errors_give_the_file_and_its_own_row(tmp_path):
    write(tmp_path, {"a.csv": "x,y\n1,2\n3,4\n", "b.csv.gz": "y,X \n5,6\n7,oops\n"})
    table = read_table(tmp_path)
    for each in (table, table_from_bytes(table.to_bytes())):
        with pytest.raises(InputError, match=r'"oops"\) in row 3 of ".*b.csv.gz"') as caught:
            each.column("x").numbers()
        assert "b.csv" not in caught.value.shareable
    assert values(read_table(tmp_path, ReadOptions(na=("oops",)))) == [1, 3, 6, None]
    write(tmp_path, {"c.csv": "x,y\n1,2\n3\n4,5\n"})
    with pytest.raises(InputError, match=r'c.csv": row 3 has 1 cells'):
        read_table(tmp_path)


def test_codes_keep_their_spelling_where_another_file_has_words(tmp_path):
    write(tmp_path, {"a.csv": "x,y\n007,1\n250.10,1\n", "b.csv": "x,y\nV30,1\n"})
    assert read_table(tmp_path).column("x").labels().to_list() == ["007", "250.10", "V30"]


def test_a_day_that_spells_a_number_differently_makes_no_new_level(tmp_path):
    write(tmp_path, {"a.csv": "x,site\n1,n\n2,n\n", "b.csv": "x,site\n1.0,n\n,n\n"})
    for table in (read_table(tmp_path), read_table(tmp_path).split("site")[0]["n"]):
        assert table.column("x").labels().to_list() == ["1", "2", "1", None]


def test_a_short_day_takes_its_decimal_mark_from_the_others(tmp_path):
    days = {"1": "x;y\n2,5;1\n", "2": "x;y\n1.234;1\n", "3": "x;y\n1.234;0.5\n"}
    assert values(read_table(write(tmp_path, days))) == [2.5, 1234, 1.234]


def test_a_new_column_and_a_copied_file_are_pointed_out(tmp_path):
    days = {"1.csv": "x,y\n1,2\n3,4\n", "1 copy.csv": "x,y\n1,2\n3,4\n", "2.csv": "x,z,y\n5,6,7\n"}
    new, copied = read_table(write(tmp_path, days)).notes
    assert '"z" is missing in 4 of 5 rows' in new
    assert "1 copy.csv" in copied


def test_libsvm_files_are_joined_at_the_widest(tmp_path):
    table = read_table(write(tmp_path, {"a.svm": "1 1:2\n", "b.svm.gz": "0 0:1 5:3\n1 1:4\n"}))
    assert (table.span.first, table.span.last) == (0, 5)
    assert [values(table, n) for n in ("label", "1", "5")] == [[1, 0, 1], [2, 0, 4], [0, 3, 0]]


def test_a_private_job_reads_no_file_in_the_light_of_another(tmp_path):
    write(tmp_path, {"1": "x;y\n1.234;1\n", "2": "y;x\n1.0;2,5\n", "3": "x;y;z\n"})
    table = read_table(tmp_path).row_by_row(["x", "y", "z"])
    assert values(table) == ["1.234", "2.5"]
    assert table.column("y").labels().to_list() == ["1", "1.0"]
    assert values(table, "z") == [None, None]


def test_a_snapshot_keeps_its_rows_through_appends_rotation_and_new_files(tmp_path):
    write(tmp_path, {"log.csv.1": "x,y\n1,1\n", "log.csv": "x,y\n2,2\n", "spare.csv": "x,y\n"})
    table, snapshot = read_now(tmp_path, DETECT)
    snapshot = msgspec.msgpack.decode(msgspec.msgpack.encode(snapshot), type=Snapshot)
    version = version_of(tmp_path, DETECT)
    assert version_of(tmp_path, DETECT) == version
    (tmp_path / "spare.csv").unlink()
    days = {"log.csv.2.gz": "x,y\n1,1\n", "log.csv.1": "x,y\n2,2\n3,3\n", "log.csv": "x,y\n4,4\n"}
    write(tmp_path, days)
    assert version_of(tmp_path, DETECT) != version
    assert read_again(tmp_path, DETECT, snapshot).fingerprint() == table.fingerprint()
    assert values(read_table(tmp_path)) == [1, 2, 3, 4]
    (tmp_path / "log.csv.2.gz").unlink()
    with pytest.raises(ChangedError):
        read_again(tmp_path, DETECT, snapshot)


def test_a_rotation_in_the_middle_of_a_reading_loses_no_file(tmp_path, monkeypatch):
    write(tmp_path, {"log.csv.1": "x,y\n1,1\n", "log.csv": "x,y\n2,2\n"})
    read_marked = folder.read_marked

    def read_then_rotate(*arguments):
        found = read_marked(*arguments)
        if not (tmp_path / "log.csv.2").exists():
            (tmp_path / "log.csv.1").rename(tmp_path / "log.csv.2")
            (tmp_path / "log.csv").rename(tmp_path / "log.csv.1")
            write(tmp_path, {"log.csv": "x,y\n3,3\n"})
        return found

    monkeypatch.setattr(folder, "read_marked", read_then_rotate)
    assert values(read_table(tmp_path)) == [1, 2, 3]


def test_a_file_name_need_not_be_unicode(tmp_path):
    write(tmp_path, {os.fsdecode(b"\xff.csv"): "x,y\n1,1\n", "a.json": json.dumps({"x": 2})})
    table, snapshot = read_now(tmp_path, DETECT)
    assert sorted(values(table)) == [1, 2]
    snapshot = msgspec.msgpack.decode(msgspec.msgpack.encode(snapshot), type=Snapshot)
    assert read_again(tmp_path, DETECT, snapshot).fingerprint() == table.fingerprint()


@pytest.mark.parametrize(
    "paths",
    [
        ("north", "south"),
        ("north/*.csv", "south/**/*.csv*"),
        ("north-*.csv", "*_south.csv.gz"),
        ("north/log-*.csv", "south/log-*.csv"),
    ],
)
def test_a_site_is_named_after_its_folder_or_pattern(tmp_path, paths):
    write(tmp_path, {"north/log-1.csv": "", "south/log-1.csv": ""})
    assert site_names([tmp_path / path for path in paths]) == ["north", "south"]
