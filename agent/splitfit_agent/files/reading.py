"""A site's data to a table: a file, a folder or a pattern, now or as it once was."""

import io
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from splitfit_agent.files.formats.recognition import Form
from splitfit_agent.files.live.marking import mark_of
from splitfit_agent.files.logs import folder
from splitfit_agent.files.logs.listing import is_many
from splitfit_agent.files.logs.listing import version_of as version_of
from splitfit_agent.files.logs.one_file import blaming, read_marked, read_source
from splitfit_agent.files.logs.snapshot import Part, Snapshot
from splitfit_agent.files.logs.window import Window
from splitfit_agent.files.read_options import DETECT, ReadOptions
from splitfit_agent.files.recoding import Misfit, recoded
from splitfit_agent.files.source import ChangedError, Source
from splitfit_agent.tables.table import Table

_MOST_READS = 3


def read_table(path: Path | str, options: ReadOptions = DETECT) -> Table:
    """Only faults of a whole file are refused here. Those of a column wait until it is used."""
    return read_now(Path(path), options)[0]


def read_with_form(path: Path | str, options: ReadOptions) -> tuple[Table, Form]:
    """The table, and what was found out about the file on the way."""
    table, form, snapshot = _read_settled(Path(path), options, Snapshot())
    if isinstance(table, Misfit):
        table.refuse()
    return table, form | ({"window": str(snapshot.window)} if snapshot.window else {})


def read_now(
    path: Path, options: ReadOptions, earlier: Snapshot | None = None
) -> tuple[Table, Snapshot]:
    """An `earlier` snapshot can show that a file is a log."""
    table, _, snapshot = _read_settled(path, options, earlier or Snapshot())
    return table, snapshot


def read_again(path: Path, options: ReadOptions, snapshot: Snapshot) -> Table:
    """The same rows, whatever has been added since and however much time has passed."""
    if any(part.place for part in snapshot.parts):
        table = folder.read_again(path, options, snapshot)
    else:
        table = read_marked(path, snapshot.mark_at(b""), options, snapshot.window)[0]
    return recoded(table, options, path)


def read_stream(stream: BinaryIO, name: str, options: ReadOptions) -> Table:
    """All of it, to its end. `name` is what a message calls it."""
    data = stream.read()
    source, window = Source(io.BytesIO(data), len(data)), Window.now(options)
    with blaming(name):
        return recoded(read_source(source, Path(name), options, window)[0], options, name)


def _read_settled(
    path: Path, options: ReadOptions, earlier: Snapshot
) -> tuple[Table, Form, Snapshot]:
    """A rotation may come between marking a file and reading it."""
    for _ in range(_MOST_READS - 1):
        with suppress(ChangedError):
            return _read(path, options, earlier)
    return _read(path, options, earlier)


def _read(path: Path, options: ReadOptions, earlier: Snapshot) -> tuple[Table, Form, Snapshot]:
    if is_many(path):
        table, form, snapshot = folder.read_now(path, options, earlier)
    else:
        with blaming(path):
            mark = mark_of(path, options, earlier.mark_at(b""))
        snapshot = Snapshot((Part(b"", mark),) if mark else (), Window.now(options))
        table, form = read_marked(path, mark, options, snapshot.window)
    if snapshot.window.column and not len(table):
        table.notes = (f'"{path}" has none of {snapshot.window}.', *table.notes)
    return recoded(table, options, path), form, snapshot
