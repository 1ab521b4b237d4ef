"""A folder's backup, beside a writer that never rests."""

import sqlite3
import stat
import threading
from contextlib import ExitStack, closing

import pytest

from splitfit_core.errors import InputError, SplitfitError
from splitfit_state import backup, checkpoints
from splitfit_state.backup import back_up
from splitfit_state.database import Database

MIGRATIONS = [[checkpoints.TABLE]]
NAMES = "a.sqlite", "b.sqlite", "sweeps/job/c.sqlite"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "hub/sweeps/job").mkdir(parents=True)
    return tmp_path / "hub"


def stores(stack, folder):
    opened = [stack.enter_context(closing(Database(folder / name, MIGRATIONS))) for name in NAMES]
    return list(map(checkpoints.Checkpoints, opened))


def test_databases_and_their_files_are_of_one_moment(folder, tmp_path, monkeypatch):
    def write():
        number = 0
        while not stop.is_set():
            number += 1
            for store in written:
                store.write("job", [memoryview(number.to_bytes(4) * 2**16)])
            went_round.set()

    def copy_late(*arguments):
        went_round.clear()
        assert went_round.wait(60), "writes must go on while the databases are copied"
        copy_database(*arguments)

    stop, went_round, copy_database = threading.Event(), threading.Event(), backup._copy_database
    monkeypatch.setattr(backup, "_copy_database", copy_late)
    with ExitStack() as stack:
        written, writer = stores(stack, folder), threading.Thread(target=write)
        writer.start()
        stack.callback(writer.join)
        stack.callback(stop.set)
        assert went_round.wait(60)
        for copy in "123":
            back_up(folder, tmp_path / copy, {})
            states = [store.read("job") for store in stores(stack, tmp_path / copy)]
            assert list(map(len, states)) == [2**18] * 3
            a, b, c = (int.from_bytes(state[:4]) for state in states)
            assert a >= b >= c >= a - 1


def test_whatever_is_there_is_copied_privately(folder, tmp_path):
    (folder / "sweeps/job/next.pem").write_text("key")
    (folder / "lock").touch()
    with closing(Database(folder / "a?.sqlite", MIGRATIONS)):
        back_up(folder, tmp_path / "copy", {"mark": b"x"})
    copy = tmp_path / "copy"
    modes = {str(p.relative_to(copy)): stat.S_IMODE(p.stat().st_mode) for p in copy.rglob("*")}
    files = dict.fromkeys(["a?.sqlite", "mark", "sweeps/job/next.pem"], 0o600)
    assert modes == files | {"sweeps": 0o700, "sweeps/job": 0o700}
    assert stat.S_IMODE(copy.stat().st_mode) == 0o700
    assert (copy / "sweeps/job/next.pem").read_text() == "key"


@pytest.mark.parametrize(
    ("target", "why"), [("old", "already exists"), ("hub/new", "inside"), ("no/new", "no folder")]
)
def test_a_bad_target_is_refused(folder, tmp_path, target, why):
    (tmp_path / "old").mkdir()
    with pytest.raises(InputError, match=why):
        back_up(folder, tmp_path / target, {})


@pytest.mark.parametrize("fault", ["not a database", "damaged|malformed", "locked", "to copy"])
def test_a_backup_that_fails_leaves_nothing_and_frees_the_daemon(
    folder, tmp_path, monkeypatch, fault
):
    monkeypatch.setattr(backup, "_LOCK_SECONDS", 0.0)
    monkeypatch.setattr(backup, "_TRIES", 2)
    path = folder / "z.sqlite"
    Database(path, MIGRATIONS).close()
    with ExitStack() as stack:
        daemon = stack.enter_context(closing(Database(folder / "a.sqlite", MIGRATIONS)))
        if fault == "locked":
            stack.enter_context(closing(sqlite3.connect(path))).execute("BEGIN IMMEDIATE")
        elif fault == "to copy":
            (folder / "large").write_bytes(b"x")
            monkeypatch.setattr(backup, "_LONGEST_PAUSE_SECONDS", -1.0)
        else:
            kept = 0 if fault == "not a database" else 4096
            path.write_bytes(path.read_bytes()[:kept].ljust(path.stat().st_size, b"x"))
        with pytest.raises(SplitfitError, match=fault):
            back_up(folder, tmp_path / "copy", {})
        checkpoints.Checkpoints(daemon).write("job", [memoryview(b"on")])
    assert list(tmp_path.iterdir()) == [folder]
