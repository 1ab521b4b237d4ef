"""The files of a folder, or of a pattern, as one table."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from splitfit_agent.files.formats.recognition import Form
from splitfit_agent.files.live.marking import mark_of
from splitfit_agent.files.logs.listing import Listed, listing, root_of
from splitfit_agent.files.logs.one_file import blaming, read_marked
from splitfit_agent.files.logs.snapshot import Part, Snapshot
from splitfit_agent.files.logs.window import Window
from splitfit_agent.files.marks import Mark
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.source import ChangedError, MissingError
from splitfit_agent.tables.stacking import stacked
from splitfit_agent.tables.table import Table
from splitfit_core.columns.coding import folded, quoted
from splitfit_core.errors import InputError, NoRowsError
from splitfit_core.text import counted

_MOST_NOTES = 5
_OUT_OF_ORDER_SECONDS = 3600
_WAY_OUT = "move it away, or name the data by a quoted pattern such as '{}'."


@dataclass
class _File:
    path: Path
    mark: Mark
    window: Window
    table: Table
    form: Form

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(map(folded, self.table.names))


def read_now(path: Path, options: ReadOptions, earlier: Snapshot) -> tuple[Table, Form, Snapshot]:
    found, window, root = listing(path), Window.now(options), root_of(path)
    recent = [each for each in found.files if not window.excludes_file(each.status.st_mtime)]
    # If all are too old, the newest still says what the columns are.
    recent = recent or [each for each in found.files if each.status.st_size][-1:]
    marks = {part.place: part.mark for part in earlier.parts}

    def place(file: Path) -> bytes:
        return os.fsencode(file.relative_to(root))

    marked = (
        (each.path, _mark(each, options, marks.get(place(each.path)))) for each in reversed(recent)
    )
    files = _read(marked, options, window)
    table, form = _joined(path, files, options)
    table.notes += (*found.notes, *_out_of_order(recent, files))
    parts = (Part(place(each.path), each.mark, len(each.table) > 0) for each in files)
    return table, form, Snapshot(tuple(parts), window)


def read_again(path: Path, options: ReadOptions, snapshot: Snapshot) -> Table:
    placed = [(root_of(path) / os.fsdecode(part.place), part) for part in snapshot.parts]
    # An old file may have been deleted meanwhile, which is no loss if it gave no row.
    spare = {file for file, part in placed if not part.is_used}
    marked = ((file, part.mark) for file, part in reversed(placed))
    return _joined(path, _read(marked, options, snapshot.window, spare.__contains__), options)[0]


def _mark(file: Listed, options: ReadOptions, earlier: Mark | None) -> Mark:
    with blaming(file.path):
        try:
            mark = mark_of(file.path, options, earlier)
        except MissingError:
            mark = None
        # After a rotation the listed names would miss one file, or count another twice.
        if mark is None or mark.stamp[0] != file.status.st_ino % 2**64:
            raise ChangedError("it was moved or replaced as its folder was read.")
    return mark


def _read(
    newest_first: Iterator[tuple[Path, Mark]],
    options: ReadOptions,
    window: Window,
    is_spare: Callable[[Path], bool] = lambda _: False,
) -> list[_File]:
    """The oldest first. Once the window is full, older files are not even marked."""
    files = []
    for path, mark in newest_first:
        try:
            files.append(_File(path, mark, window, *read_marked(path, mark, options, window)))
        except NoRowsError:
            continue
        except (ChangedError, MissingError):
            if is_spare(path):
                continue
            raise
        if window.rows is not None:
            window = replace(window, rows=window.rows - len(files[-1].table))
            if not window.rows:
                break
    return files[::-1]


def _joined(path: Path, files: list[_File], options: ReadOptions) -> tuple[Table, Form]:
    if not files:
        raise MissingError(
            f'cannot read "{path}": its files are empty.',
            shareable="cannot read its files: they are empty.",
        )
    usual = _usual(files)
    for each in files:
        _refuse_a_stranger(path, each, usual)
    _share_decimal_commas(files, options)
    # A column that only a header with no rows has would be missing everywhere.
    used = [each for each in files if len(each.table)] or [usual]
    table = stacked({str(each.path): each.table for each in used})
    rereads = {str(each.path): each.table.reread for each in files if each.table.reread}

    def reread(names: Sequence[str], own: bool) -> Table:
        return stacked({file: read(names, own) for file, read in rereads.items()}, row_by_row=True)

    table.format, table.reread = usual.table.format, reread if rereads else None
    notes = [note for each in reversed(files) for note in each.table.notes]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f'"{path}" has {len(notes) - _MOST_NOTES:,} more such faults.']
    table.notes = (*notes, *_partial_columns(path, table, used), *_copies(used))
    return table, _form(path, used)


def _usual(files: list[_File]) -> _File:
    """The newest of those that have the commonest columns."""
    counts = Counter(each.columns for each in files)
    return max(reversed(files), key=lambda e: (counts[e.columns], len(e.table), len(e.columns)))


def _refuse_a_stranger(path: Path, file: _File, usual: _File) -> None:
    kinds = {each.table.format == "LIBSVM" for each in (file, usual)}
    shared, fewest = len(file.columns & usual.columns), min(len(file.columns), len(usual.columns))
    if not fewest or (len(kinds) == 1 and 2 * shared >= fewest):
        return
    way_out = _WAY_OUT.format(root_of(path) / f"*{''.join(usual.path.suffixes[-1:])}")
    raise InputError(
        f'"{file.path}" does not look like the other files of "{path}": it has the columns '
        f'{quoted(file.table.names)}, where "{usual.path.name}" has {quoted(usual.table.names)}. '
        f"If it lacks a header, give it one; if it is not the site's data, {way_out}",
        shareable="one of its files has other columns than the rest; its owner can see which.",
    )


def _share_decimal_commas(files: list[_File], options: ReadOptions) -> None:
    """A day's few rows may hold only `1.234`, where the other days show that this is 1234."""
    dialects = {each.form.get("separator") for each in files if each.table.has_decimal_commas}
    options = replace(options, usual_decimal="comma")
    for each in files if options.decimal is None else ():
        if each.form.get("separator", "") in dialects and not each.table.has_decimal_commas:
            each.table, _ = read_marked(each.path, each.mark, options, each.window)


def _partial_columns(path: Path, table: Table, files: list[_File]) -> Iterator[str]:
    columns = [each.columns for each in files]
    lacking: dict[tuple[int, ...], list[str]] = {}
    for name, key in zip(table.names, map(folded, table.names), strict=True):
        if without := tuple(at for at, own in enumerate(columns) if key not in own):
            lacking.setdefault(without, []).append(name)
    for without, names in list(lacking.items())[:_MOST_NOTES]:
        rows = sum(len(files[at].table) for at in without)
        yield (
            f'In "{path}", {quoted(names)} is missing in {rows:,} of {len(table):,} rows, as it is '
            f"not a column of {quoted([files[at].path.name for at in without], most=2)}. A fit "
            "that uses it leaves those rows out; to keep them, give --drop or --missing mean."
        )


def _copies(files: list[_File]) -> Iterator[str]:
    alike: dict[bytes, list[str]] = {}
    for each in files:
        alike.setdefault(each.mark.digest, []).append(each.path.name)
    for names in [names for names in alike.values() if len(names) > 1][:_MOST_NOTES]:
        yield f"{quoted(names)} are the same, and the rows of each count; remove any copy."


def _out_of_order(listed: list[Listed], files: list[_File]) -> Iterator[str]:
    """Names such as 31-01-2024 do not sort by age, and the wrong rows would be kept."""
    first = next(at for at, each in enumerate(listed) if each.path == files[0].path)
    newest = max(each.status.st_mtime for each in listed[first:]) + _OUT_OF_ORDER_SECONDS
    if later := [each.path.name for each in listed[:first] if each.status.st_mtime > newest]:
        yield (
            f"{quoted(later)} was written last, but its name sorts too early for --last-rows; name "
            "the files as in 2024-01-31.csv, or give --time-column and --last."
        )


def _form(path: Path, files: list[_File]) -> Form:
    ends = (f'"{each.path.relative_to(root_of(path))}"' for each in (files[0], files[-1]))
    form = {"files": f"{counted(len(files), 'file')}, {' to '.join(dict.fromkeys(ends))}"}
    for key in dict.fromkeys(key for each in files for key in each.form):
        values = dict.fromkeys(each.form.get(key, "none") for each in files)
        form[key] = ", ".join(values)
    return form
