"""Which rows of a file that is being written are read, and finding the same ones again."""

import csv
import gzip
import io
import os
import threading
from itertools import accumulate

import pytest

from log_writer import Writer
from splitfit_agent.files.data_file import DataFile
from splitfit_agent.files.formats import delimited
from splitfit_agent.files.live import patience, writers
from splitfit_agent.files.live.marking import mark_of
from splitfit_agent.files.reading import read_table
from splitfit_agent.files.source import MissingError
from splitfit_core.errors import InputError

TOP = "x,note,y\n1,é,10\n"
CSV = [TOP, '2,"two\nlines, ""é""\n\n",305\n', '3,5" nail,40\n', '4,"a,\n4,b,5",€\n']
LOGS = {
    "csv": (CSV, "utf-8"),
    "utf-16": (["\ufeff" + TOP, *CSV[1:3]], "utf-16-le"),
    "utf-16, big-endian": (["\ufeffx;y\r1;Ċ\r", "2;Ċ\r", "3;305\r"], "utf-16-be"),
    "libsvm": (["1 1:2 3:4\n", "-1 2:305 14:1e-3\n", "1 1:5\n"], "utf-8"),
}


def xs(table):
    return table.column("x").numbers().tolist()


@pytest.mark.parametrize(("rows", "encoding"), LOGS.values(), ids=LOGS)
def test_wherever_a_writer_stalls_the_mark_is_after_its_last_whole_row(tmp_path, rows, encoding):
    rows, path = [row.encode(encoding) for row in rows], tmp_path / "log"
    data, ends = b"".join(rows), list(accumulate(map(len, rows)))
    with Writer(path) as writer:
        writer.write(rows[0])
        for size in range(ends[0] + 1, len(data) + 1):
            writer.write(data[size - 1 : size])
            mark = mark_of(path)
            assert mark.size == max(end for end in ends if end <= size), data[:size]
            assert bool(mark.notes(path)) == (size not in ends)


def test_a_json_line_counts_once_its_object_is_closed(tmp_path):
    line, path = '{"x": 305, "note": "é}"}'.encode(), tmp_path / "log"
    with Writer(path) as writer:
        writer.write('{"x": 1}\n')
        for at in range(len(line)):
            assert xs(read_table(path)) == [1]
            writer.write(line[at : at + 1])
        assert xs(read_table(path)) == [1, 305]


def test_gzip_that_is_being_written_gives_its_whole_rows_and_one_that_is_cut_none(tmp_path):
    path = tmp_path / "log"
    with Writer(path, packed=True) as writer:
        writer.write("x,y\n1,2\n3,30")
        assert xs(read_table(path)) == [1]
        writer.write("5\n")
        assert read_table(path).column("y").numbers().tolist() == [2, 305]
    with pytest.raises(InputError, match="gzip data is damaged or cut short"):
        read_table(path)


def test_a_further_gzip_member_may_be_cut_at_any_byte(tmp_path):
    member, path = gzip.compress(b"30,305\n"), tmp_path / "log"
    with Writer(path) as writer:
        writer.write(gzip.compress(b"x,y\n1,2\n"))
        for at in range(len(member)):
            writer.write(member[at : at + 1])
            assert mark_of(path).size in (8, 15)
        assert xs(read_table(path)) == [1, 30]


@pytest.mark.parametrize(
    "data",
    [
        b"x,y\n1,2\n3,305",
        b"x,y\n1,2\n3,",
        b'x,y\n1,a\n3,"two\nlines"',
        b'x,y,z\n1,a,b\n3,"two\nlines,",c',
        b"x,y\n1,a\n3,caf\xe9",
        b"x,y\r\n1,2\r\n3,4\r\n\x1a",
        b"a title\nx,y,z,\n1,2,3,\n3,4,5",
        "x,y\n1,2\n3,4".encode("utf-16"),
    ],
)
def test_a_finished_file_needs_no_final_newline(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    table = read_table(tmp_path / "file")
    assert (xs(table), table.notes) == ([1, 3], ())


@pytest.mark.parametrize(
    "data",
    [
        b"x,y,z\n1,2,3\n4,5",
        b'x,y\n1,a\n2,"cu',
        "x,y\n1,é\n2,é".encode()[:-1],
        b'{"x": 1}\n{"x": 3',
        b"1 1:2\n1 1:3 2:",
        b"x,y\n1,2\n3,3\0\0\0",
    ],
)
def test_a_last_line_that_cannot_be_whole_is_left_out_and_told_with_no_writer(tmp_path, data):
    (tmp_path / "log").write_bytes(data)
    table = read_table(tmp_path / "log")
    assert len(table) == 1
    assert "cut short or still being written" in table.notes[0]


def test_a_stray_quote_does_not_pass_for_a_row_that_is_being_written(tmp_path):
    path = tmp_path / "log"
    path.write_text('x,y\n1,2\n3,"4\n5,6\n')
    with pytest.raises(InputError, match="row 3 has a quote that is never closed"):
        read_table(path)
    with Writer(path) as writer:
        writer.write("7,8\n" * 200)
        with pytest.raises(InputError, match="row 3 has a quote that is never closed"):
            read_table(path)


def test_a_file_that_was_seen_to_grow_stays_a_log_through_restarts_and_rotation(tmp_path):
    path = tmp_path / "log.csv"

    def after_a_restart():
        return xs(DataFile(path, state=tmp_path / "state")())

    path.write_text("y,x\n0,1\n")
    assert after_a_restart() == [1]
    with Writer(path) as writer:
        writer.write("0,2\n0,3")
    assert after_a_restart() == [1, 2]
    path.rename(tmp_path / "log.csv.1")
    path.write_text("y,x\n0,4\n0,5")
    assert after_a_restart() == [4]
    # Another file altogether.
    path.write_text("y,x\n0,6\n0,7")
    assert after_a_restart() == [6, 7]


def test_a_longer_export_with_no_final_newline_is_no_log(tmp_path):
    path = tmp_path / "export.csv"
    data = DataFile(path)
    for rows in range(1, 4):
        path.write_text("\n".join(["x", *map(str, range(rows))]))
        assert len(data()) == rows


def test_a_writer_that_cannot_be_seen_is_given_time_to_go_on(tmp_path, monkeypatch):
    path = tmp_path / "log"
    path.write_text("y,x\n0,1\n0,3")
    monkeypatch.setattr(writers, "QUIET_SECONDS", 300)
    monkeypatch.setattr(writers, "_GLANCE_SECONDS", 0)
    with path.open("ab", buffering=0) as file:
        monkeypatch.setattr(writers.time, "sleep", lambda _: file.write(b"0"))
        assert xs(read_table(path)) == [1]
    os.utime(path, (1e9, 1e9))
    assert xs(read_table(path)) == [1, 30]


def test_a_copy_in_progress_is_waited_for(tmp_path, monkeypatch):
    path, pieces = tmp_path / "copy", [b"1," + b"a" * 2**16 + b"\n"] * 3
    path.write_text("x,y\n")
    monkeypatch.setattr(writers, "_until_aged", lambda *_: 0.1)
    with path.open("ab", buffering=0) as file:
        monkeypatch.setattr(
            writers.time, "sleep", lambda _: pieces and file.write(3 * pieces.pop())
        )
        assert len(read_table(path)) == 9


def renamed(path):
    path.rename(path.with_name("old"))


def compressed(path):
    path.with_name("log-0301.csv.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


def copied_and_emptied(path):
    path.with_name("log.csv.1").write_bytes(path.read_bytes())
    path.write_text("")


@pytest.mark.parametrize("rotate", [lambda _: None, renamed, compressed, copied_and_emptied])
def test_a_snapshot_gives_the_same_cells_whatever_was_added_and_wherever_it_went(tmp_path, rotate):
    path = tmp_path / "log.csv"
    with Writer(path) as writer:
        writer.write("x;y\n1,5;é\n2,5;a\n3,")
        table, snapshot = DataFile(path).now()
        # These would change the column's type, its decimal mark and the file's encoding.
        writer.write(b"5;b\nbroken;\xe9\n")
    rotate(path)
    for later in ("", "x;y\n9;9\n"):
        again = DataFile(path).as_of(snapshot)
        assert (xs(again), again.fingerprint()) == ([1.5, 2.5], table.fingerprint())
        assert len(again.row_by_row(["x"])) == 2
        with Writer(path) as writer:
            writer.write(later)
    assert b"2,5" not in snapshot


def test_a_snapshot_of_a_file_that_was_rewritten_gives_nothing(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("x,y\n1,2\n")
    _, snapshot = DataFile(path).now()
    path.write_text("x,y\n1,3\n4,5\n")
    assert DataFile(path).as_of(snapshot) is None
    assert DataFile(path).as_of(b"\x82\xa6format\x02\xa8snapshot\x01") is None


@pytest.mark.parametrize(("text", "read"), [("x,y\n1,2\n3,4\n", [1]), ("x,y\n5,6\n", [5])])
def test_a_change_between_passes_never_mixes_two_files(tmp_path, monkeypatch, text, read):
    path, count_cells, changes = tmp_path / "log", delimited._count_cells, [text]
    path.write_text("x,y\n1,2\n")
    os.utime(path, (1e9, 1e9))

    def count_then_change(*arguments):
        shape = count_cells(*arguments)
        if changes:
            path.write_text(changes.pop())
        return shape

    monkeypatch.setattr(delimited, "_count_cells", count_then_change)
    assert xs(read_table(path)) == read


def test_a_log_of_several_blocks_is_read_as_it_grows(tmp_path):
    path, lines = tmp_path / "log", [f'{x},"{"a" * 300}\n",305\n' for x in range(20_000)]
    data = DataFile(path)
    with Writer(path) as writer:
        writer.write("x,note,y\n" + "".join(lines[:11_000]))
        writer.stream("".join(lines[11_000:]))
        table, snapshot = data.now()
    whole = list(csv.reader(io.StringIO("".join(lines[: len(table)]))))
    assert len(table) >= 11_000
    assert xs(table) == [float(row[0]) for row in whole]
    assert set(table.column("y").numbers()) == {305}
    assert DataFile(path).as_of(snapshot).fingerprint() == table.fingerprint()


@pytest.mark.parametrize("empty", [False, True])
def test_a_file_that_is_away_for_a_moment_is_waited_for(tmp_path, monkeypatch, empty):
    path, waited = tmp_path / "log.csv", threading.Event()
    if empty:
        path.touch()
    monkeypatch.setattr(patience, "FIRST_WAIT_SECONDS", 300)
    monkeypatch.setattr(patience.time, "sleep", lambda _: (waited.set(), path.write_text("x\n1\n")))
    assert xs(DataFile(path)()) == [1]
    assert waited.is_set()
    with pytest.raises(MissingError, match="no such file"):
        DataFile(tmp_path / "mistyped" / "log.csv")()
