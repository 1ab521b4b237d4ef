"""Keeping to recent rows, by their number or their time."""

import io
import os
import time
import tracemalloc
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from splitfit_agent.files import source
from splitfit_agent.files.logs import window
from splitfit_agent.files.logs.listing import version_of
from splitfit_agent.files.logs.times import seconds_of
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.reading import (
    read_again,
    read_now,
    read_stream,
    read_table,
    read_with_form,
)
from splitfit_core.errors import InputError

NOW = datetime(2024, 3, 10, 12, tzinfo=UTC).timestamp()
DAY = 86400
WEEK = ReadOptions(time_column="time", last="7d")


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Five hours behind UTC."""
    clock = SimpleNamespace(now=NOW)
    with monkeypatch.context() as patch:
        patch.setattr(window, "time", SimpleNamespace(time=lambda: clock.now))
        patch.setenv("TZ", "EST5")
        time.tzset()
        yield clock
    time.tzset()


def log(path, *ages, header="time,x\n"):
    """Each row's x is its age in days."""
    path.write_text(header + "".join(f"{NOW - age * DAY:.0f},{age}\n" for age in ages))
    return path


def values(table):
    return table.column("x").cells.to_list()


def below_a_title(frame, path):
    path.write_text("Pump 4\n\n" + frame.to_csv(index=False, sep=";", decimal=","))


SAVERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "quoted": lambda frame, path: frame.to_csv(path, index=False, quoting=1, compression="gzip"),
    "utf-16": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "spaces": lambda frame, path: frame.to_csv(path, index=False, sep=" "),
    "row names": lambda frame, path: frame.to_csv(path, index_label=False, quoting=1),
    "title": below_a_title,
    "json": lambda frame, to: frame.to_json(to, orient="records", lines=True, date_format="iso"),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("form", SAVERS)
@pytest.mark.parametrize("files", [1, 4])
def test_a_window_has_the_rows_that_pandas_selects(tmp_path, form, files):
    rng = np.random.default_rng([files, len(form)])
    moments = NOW - DAY * (np.linspace(14, 0, 40) + rng.normal(size=40))
    frame = pd.DataFrame(
        {
            "note": rng.choice(["a", 'say "b"', "c,\nd;"], 40),
            "time": pd.to_datetime(moments.round(), unit="s", utc=True),
            "x": rng.normal(size=40).round(2),
        }
    )
    for number, rows in enumerate(np.array_split(np.arange(40), files)):
        SAVERS[form](frame.iloc[rows], tmp_path / f"day-{number}")
    path, last = tmp_path if files > 1 else tmp_path / "day-0", int(rng.integers(11, 19))
    week = frame[frame.time >= pd.Timestamp(NOW - 7 * DAY, unit="s", tz="UTC")]
    for options, expected in [
        (ReadOptions(last_rows=last), frame.tail(last)),
        (ReadOptions(time_column="Time", last="1w", last_rows=last), week.tail(last)),
        (WEEK, week),
    ]:
        table = read_table(path, options)
        assert values(table) == expected.x.tolist()
        assert table.column("note").cells.to_list() == expected.note.tolist()
    assert table.row_by_row(["x"]).column("x").numbers().tolist() == week.x.tolist()


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-03-10T12:00:00Z", "2024-03-10 13:00:00.000+01:00", "2024-03-10 13:00 +0100"),
        *("2024-03-10 12:00:00 UTC", "2024-03-10 07:00", "2024/3/10 7:00:00", "10.03.2024 07:00"),
        *("10/Mar/2024:12:00:00 +0000", "Sun, 10 Mar 2024 12:00:00 GMT", "March 10, 2024 7:00 am"),
        *("10-Mar-2024 12:00 PM UTC", "2024-03-10 1:00 PM +01:00"),
        *("20240310070000", "20240310T120000Z", "2024-03-10 07:00:00,000"),
        *("1710072000", "1710072000.0", "1710072000000", "1710072000000000000", "1.710072e+12"),
    ],
)
def test_times_as_loggers_write_them(cell):
    assert seconds_of(cell) == NOW


@pytest.mark.parametrize(
    "cell", ["", "NA", "03/04/2024", "12:00", "3600", "2024-13-01", "2024-03-10 7:00 CST", "²"]
)
def test_a_time_in_doubt_is_not_guessed(cell):
    assert seconds_of(cell) is None


def test_rows_with_no_readable_time_are_counted_and_the_first_is_shown(tmp_path):
    path = tmp_path / "log"
    path.write_text(f"time,x\n{NOW},1\n,2\n\ntime,x\n{NOW},3\n")
    table = read_table(path, WEEK)
    assert values(table) == [1, 3]
    assert "Left out 2 rows" in table.notes[0]
    assert "first in row 3" in table.notes[0]


@pytest.mark.parametrize("text", ["time,x\n1e+9,1\n", '{"time": 1000000000, "x": 1}\n'])
def test_an_empty_window_has_the_columns_and_says_when_it_began(tmp_path, text):
    (tmp_path / "log").write_text(text)
    os.utime(tmp_path / "log", (NOW - 30 * DAY,) * 2)
    for path in (tmp_path, tmp_path / "log"):
        table = read_table(path, WEEK)
        assert (table.names, len(table), len(table.row_by_row(["x"]))) == (("time", "x"), 0, 0)
        assert "from 2024-03-03 07:00:00 on" in table.notes[0]


def test_old_faults_do_not_matter_and_recent_ones_keep_their_row(tmp_path):
    path = tmp_path / "log"
    path.write_text('Title\nx,y,z\n1,2\n"a\nb",2,3\n4,5,6\n\n7,oops,9\n,,\n')
    table, form = read_with_form(path, ReadOptions(last_rows=2))
    assert (values(table), form["header"], form["window"]) == ([4, 7], "row 2", "the last 2 rows")
    with pytest.raises(InputError, match="in row 7;"):
        table.column("y").numbers()
    with pytest.raises(InputError, match="row 3 has 2 cells"):
        read_table(path, ReadOptions(last_rows=4))


def test_a_quote_that_is_never_closed_does_not_hide_the_later_rows(tmp_path):
    path = log(tmp_path / "log", *[1] * 200, header='time,x\n1,"2\n')
    with pytest.raises(InputError, match="row 2 has a quote that is never closed"):
        read_table(path, WEEK)


def test_other_inputs_keep_to_a_window_too(tmp_path):
    (tmp_path / "svm").write_text("1 9:1\n# note\n2 1:2\n3 2:3\n")
    sparse = read_table(tmp_path / "svm", ReadOptions(last_rows=2))
    assert (sparse.column("1").cells.to_list(), sparse.rows.to_list()) == ([2, 0], [3, 4])
    bare = ReadOptions(header=False, time_column="1", last="7d")
    assert len(read_table(log(tmp_path / "bare", 1, 9, 2, header=""), bare)) == 2
    piped = io.BytesIO("x;y\né;2\nñ;4\n".encode("cp850"))
    assert values(read_stream(piped, "pipe", ReadOptions(last_rows=1, encoding="cp850"))) == ["ñ"]


def test_old_files_are_not_read(tmp_path):
    (tmp_path / "1").write_bytes(b"\0\1\2")
    os.utime(tmp_path / "1", (NOW - 10 * DAY,) * 2)
    log(tmp_path / "2", 8, 6)
    os.utime(tmp_path / "2", (0, 0))
    log(tmp_path / "3", 2, 1)
    assert values(read_table(tmp_path, WEEK)) == [6, 2, 1]
    assert values(read_table(tmp_path, ReadOptions(last_rows=3))) == [6, 2, 1]


def test_names_that_do_not_sort_by_age_are_pointed_out(tmp_path):
    os.utime(log(tmp_path / "29-02-2024.csv", 10), (NOW - 10 * DAY,) * 2)
    log(tmp_path / "01-03-2024.csv", 9)
    assert "01-03-2024.csv" in read_table(tmp_path, ReadOptions(last_rows=1)).notes[0]


@pytest.mark.parametrize("options", [WEEK, ReadOptions(last_rows=2)])
@pytest.mark.parametrize("name", ["", "log"])
def test_a_snapshots_window_does_not_slide(tmp_path, clock, options, name):
    log(tmp_path / "log", 9, 6, 1)
    _, snapshot = read_now(tmp_path / name, options)
    log(tmp_path / "log", 9, 6, 1, -2)
    clock.now += 2 * DAY
    assert values(read_again(tmp_path / name, options, snapshot)) == [6, 1]
    assert values(read_table(tmp_path / name, options)) == [1, -2]
    assert (version_of(tmp_path / name, options) is None) == (options is WEEK)


@pytest.mark.parametrize("options", [WEEK, ReadOptions(last_rows=2)])
def test_old_rows_are_never_all_held(tmp_path, monkeypatch, options):
    monkeypatch.setattr(source, "BLOCK_BYTES", 2**12)
    monkeypatch.setattr("splitfit_agent.files.formats.delimited._SAMPLED_BYTES", 2**12)
    path = tmp_path / "log"
    path.write_text("time,x\n" + f"1000000000,{'9' * 200}\n" * 10_000 + f"{NOW},1\n{NOW},2\n")
    read_table(path, options)
    tracemalloc.start()
    try:
        assert values(read_table(path, options)) == [1, 2]
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 4
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"last": "7d"}, "go together"),
        ({"time_column": "time"}, "go together"),
        ({"time_column": "time", "last": "500"}, "give --last-rows"),
        ({"time_column": "time", "last": "6M"}, "such as 15m"),
        ({"time_column": "tme", "last": "7d"}, 'for --time-column; did you mean "time"'),
        ({"last_rows": 0}, "--last-rows"),
    ],
)
def test_a_window_that_cannot_be_kept_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read_table(log(tmp_path / "log", 1), ReadOptions(**options))


@pytest.mark.parametrize("name", ["", "log"])
def test_a_private_job_refuses_a_count_under_which_one_row_removes_another(tmp_path, name):
    log(tmp_path / "log", 1)
    with pytest.raises(InputError, match="--epsilon cannot go with --last-rows"):
        read_table(tmp_path / name, ReadOptions(last_rows=5)).row_by_row(["x"])
