"""A site's data: named columns of numbers or of text."""

import copy
import hashlib
import io
from collections import Counter
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from splitfit_agent.tables.column import (
    Cells,
    Column,
    as_series,
    is_categorical,
    tidy,
)
from splitfit_agent.tables.gathering import copy_columns
from splitfit_agent.tables.in_memory import Values, as_array, fits_floats, tidy_cells
from splitfit_agent.tables.row_numbers import concatenated
from splitfit_agent.tables.written import Written
from splitfit_core.columns.coding import folded, in_order, is_number, quoted
from splitfit_core.columns.spellings import common_numbers
from splitfit_core.errors import InputError, NoColumnError
from splitfit_core.text import nearest

_Packed = tuple[bytes, list[str], bool, tuple[str, ...], tuple[int, ...]]
"""A column's `Written`."""

# What was probably meant by a name that is no column, for each flag.
_ABOUT_ANY = {"--where": " A level goes in quotes, as in sex == 'M'."}
_ABOUT_SITE = {
    "--where": " Choose sites with --sites.",
    "--formula": " For a factor of the sites' names, add --site-effects.",
}


class Table:
    """Names may be empty or repeated: that is a fault only once such a column is asked for."""

    format = "in-memory"
    """That of the file which was read into this very table."""
    notes: tuple[str, ...] = ()
    """What the owner should know of that reading, such as files and rows that it left out."""
    has_decimal_commas = False
    unfiltered: "Table | None" = None
    """The table that a job's filter cut this one from."""
    unrecoded: "Table | None" = None
    """The same rows before --rename and --recode, by which they are known from job to job."""
    recoding = b""
    """Those options, which a private job's reading obeys even where no cell here shows it."""

    def __init__(
        self,
        names: Sequence[str],
        cells: Sequence[Cells],
        rows: pl.Series,
        written: Sequence[Written | None] = (),
    ) -> None:
        """`rows` holds the number by which messages refer to each row.

        A polars Categorical or Enum stays levels, whatever its values look like.
        """
        self.names = tuple(names)
        self._positions = {name: position for position, name in enumerate(names)}
        self._uses = Counter(names)
        self._cells, self._rows = list(cells), rows
        self._written = list(written or [None] * len(cells))
        for position, column in enumerate(cells):
            if is_categorical(column):
                self._cells[position], self._written[position] = tidy_cells(column)
        self._columns: dict[str, Column] = {}
        self.reread: Callable[[Sequence[str], bool], Table] | None = None
        """For `row_by_row`, if a file was read into this very table."""
        self.verbatim: pl.Series | None = None
        """The untouched text of the column that `ReadOptions.verbatim` names."""

    @classmethod
    def of(cls, columns: Sequence[Column], rows: pl.Series) -> "Table":
        names, cells = [each.name for each in columns], [each.stored for each in columns]
        return cls(names, cells, rows, [each.written for each in columns])

    @classmethod
    def from_columns(cls, columns: Mapping[str, Values], lent: Container[str] = ()) -> "Table":
        """None and NaN are missing. Text is read as a file's cells are.

        The `lent` columns are not copied. They are finite floats, and must not change.
        """
        arrays = {name: as_array(name, values) for name, values in columns.items()}
        lengths = {len(array) for array in arrays.values()}
        if len(lengths) > 1:
            raise InputError(
                f"columns differ in length, from {min(lengths)} to {max(lengths)}.",
                shareable="its columns differ in length.",
            )
        rows = max(lengths, default=0)
        floats = [name for name in arrays if name not in lent and fits_floats(arrays[name])]
        # polars holds these copies without copying them again.
        copies = dict(zip(floats, np.empty((len(floats), rows)), strict=True))
        copy_columns([(copies[name], arrays[name]) for name in floats])
        read: list[tuple[Cells, Written | None]] = []
        for name, values in columns.items():
            if name in lent:
                read.append((arrays[name], None))
            elif name in copies:
                read.append((tidy(pl.Series(copies[name])), None))
            else:
                read.append(tidy_cells(values))
        cells, written = [cells for cells, _ in read], [written for _, written in read]
        return cls(list(columns), cells, pl.Series(np.arange(rows) + 1), written)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Table":
        layout = tuple[list[str], bytes, list[_Packed | None]]
        names, arrow, packed = msgspec.msgpack.decode(data, type=layout)
        *cells, rows = pl.read_ipc(io.BytesIO(arrow)).get_columns()
        return cls(names, cells, rows, [_unpack(each) if each else None for each in packed])

    def to_bytes(self) -> bytes:
        """The names, and the cells as Arrow IPC."""
        arrow = io.BytesIO()
        # Its names are positions, since polars reads a name like "*" as a pattern.
        columns = {str(position): column for position, column in enumerate(self.cells())}
        pl.DataFrame({**columns, "row": self._rows}).write_ipc(arrow)
        packed = [each and _pack(each) for each in self._written]
        return msgspec.msgpack.encode((self.names, arrow.getbuffer(), packed))

    def cells(self) -> list[pl.Series]:
        """One series for each of `names`."""
        return list(map(as_series, self._cells))

    def columns(self) -> list[Column]:
        """One for each of `names`, even those that are empty or repeated."""
        return list(map(self._column_at, range(len(self.names))))

    @property
    def rows(self) -> pl.Series:
        return self._rows

    def take(self, rows: NDArray[np.integer]) -> "Table":
        table = Table.of([each.take(rows) for each in self.columns()], self._rows.gather(rows))
        table.verbatim = None if self.verbatim is None else self.verbatim.gather(rows)
        return table

    def renumbered(self, rows: pl.Series) -> "Table":
        table = copy.copy(self)
        table._rows, table._columns = rows, {}
        return table

    def row_by_row(self, names: Sequence[str], own: bool = False) -> "Table":
        """For a private job on those columns: with no row read in the light of another.

        If the file is the analyst's `own`, the names may be sought below any title.
        """
        return self if self.reread is None else self.reread(names, own)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def width(self) -> int:
        return len(self.names)

    def fingerprint(self) -> bytes:
        """A digest of names and values. Arrow's bytes and polars' hashes vary between versions."""
        digest = hashlib.sha256(np.array([len(self), len(self.names)], "<i8").tobytes())
        for name, cells in zip(self.names, map(as_series, self._cells), strict=True):
            gappy = cells.has_nulls()
            if cells.dtype == pl.String:
                digest.update(b"text" + _delimited([name, *cells.fill_null("")]))
            else:
                digest.update(b"numbers" + _delimited([name]))
                numbers = (cells.fill_null(0.0) if gappy else cells).to_numpy()
                digest.update(np.ascontiguousarray(numbers, "<f8").data)
            digest.update(cells.is_null().to_numpy().tobytes() if gappy else bytes(len(cells)))
        for name, written in zip(self.names, self._written, strict=True):
            if written is not None and not written.is_levels and written.holds_kept_marks():
                digest.update(b"kept" + _delimited([name]) + written.forms.tobytes())
        digest.update(self.recoding)
        return digest.digest()

    def keeping(self, marks: Iterable[tuple[str, str]]) -> "Table":
        """Each pair is a column, or "" for all, and a mark for missing that is a level there."""
        kept = [(self.find(name) if name else "", mark) for name, mark in marks]
        if not kept:
            return self

        def keep(own: str, was: Written) -> Written:
            more = (mark for name, mark in kept if name in ("", own))
            return replace(was, kept=(*was.kept, *more))

        return self._changed(keep)

    def with_levels(self, names: Iterable[str]) -> "Table":
        """These columns hold codes, so a mark that is kept is a level even among numbers."""
        if not any(each and each.kept and not each.is_levels for each in self._written):
            return self
        own = set(map(self.find, names))
        return self._changed(lambda name, was: replace(was, is_levels=True) if name in own else was)

    def by_value(self) -> "Table":
        """With one spelling for each number, for a job that the first release has a part in."""
        return self._changed(lambda _, was: replace(was, by_value=True))

    def _changed(self, change: Callable[[str, Written], Written]) -> "Table":
        """The same cells, with more known of how they are written."""
        table = copy.copy(self)
        table._written = [
            was and change(name, was) for name, was in zip(self.names, self._written, strict=True)
        ]
        table._columns = {}
        return table

    def find(self, name: str) -> str | None:
        """This table's spelling of a name. Spaces and letter case count only to break a tie."""
        if name in self._positions:
            return name
        spellings = self._spellings.get(folded(name), [])
        return spellings[0] if len(spellings) == 1 else None

    def spelled_as(self, names: Iterable[str]) -> "Table":
        """The same table, with these spellings in place of its own."""
        wanted: dict[str, str] = {}
        for name in names:
            if (own := self.find(name)) is not None and wanted.setdefault(own, name) != name:
                raise InputError(f'"{wanted[own]}" and "{name}" name the same column.')
        if all(own == name for own, name in wanted.items()):
            return self
        names = [wanted.get(own, own) for own in self.names]
        return self._passing_on(Table(names, self._cells, self._rows, self._written))

    def column(self, name: str) -> Column:
        if name in self._columns:
            return self._columns[name]
        self.require(name)
        own = self.find(name) or ""
        if self._uses[own] > 1:
            raise InputError(
                f'{self._uses[own]} columns are named "{name}"; rename all but one, or leave them '
                "out with --drop."
            )
        self._columns[name] = self._column_at(self._positions[own], name)
        return self._columns[name]

    def require(self, name: str, flag: str = "") -> None:
        """Refuse a name that no column has. `flag` is the option that gave the name."""
        if self.find(name) is not None:
            return
        fault = f'there is no column "{name}"' + (f" for {flag}" if flag else "")
        advice = _ABOUT_SITE.get(flag, "") if name == "site" else _ABOUT_ANY.get(flag, "")
        if near := nearest(name, self.names, any_case=True, cutoff=0.65):
            hint = f"did you mean {quoted([near])}?"
        else:
            hint = self._about_header()
        # A file with no header has cells for names, and a policy may hide some, so none leaves.
        raise NoColumnError(f"{fault}; {hint}{advice}", shareable=f"{fault}.{advice}")

    def only(self, allowed: Collection[str]) -> "Table":
        own = set(map(self.find, allowed))
        kept = [position for position, name in enumerate(self.names) if name in own]
        return self._passing_on(Table.of(list(map(self._column_at, kept)), self._rows))

    def _passing_on(self, table: "Table") -> "Table":
        table.unfiltered = self.unfiltered
        return table

    def split(
        self, name: str, sites: Mapping[str, str] | None = None
    ) -> tuple[dict[str, "Table"], int]:
        """A table without that column for each of its values, and how many rows have none.

        `sites` names the site of each spelling, if other tables have a say in that.
        """
        spellings = self.column(name).labels()
        sites = sites or common_numbers([spellings.drop_nulls().unique()])
        labels = spellings.replace(sites)
        position = self._positions[self.find(name) or ""]
        others = [self._column_at(at) for at in range(len(self.names)) if at != position]
        groups = labels.to_frame("site").with_row_index().drop_nulls().group_by("site").all()
        rows_of = dict(zip(groups["site"], groups["index"], strict=True))
        parts = {}
        for site in in_order(rows_of):
            rows = rows_of[site].to_numpy()
            parts[site] = Table.of([each.take(rows) for each in others], self._rows.gather(rows))
        return parts, labels.null_count()

    def followed_by(self, other: "Table") -> "Table":
        """The rows of both tables, which have the same columns in any order."""
        other = other.spelled_as(self.names)
        if odd := sorted(set(self.names) ^ set(other.names)):
            raise InputError(f"a site has rows in two files, and only one has {quoted(odd)}.")
        columns = [self.column(name).followed_by(other.column(name)) for name in self.names]
        return Table.of(columns, concatenated([self._rows, other._rows]))

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for name in self._uses:
            spellings.setdefault(folded(name), []).append(name)
        return spellings

    def _column_at(self, position: int, name: str | None = None) -> Column:
        name = self.names[position] if name is None else name
        return Column(name, self._cells[position], self._rows, self._written[position])

    def _about_header(self) -> str:
        if 2 * self._uses[""] > len(self.names):
            return "most cells of the first row are empty, where a header with names is needed."
        if 2 * sum(map(is_number, self.names)) > len(self.names):
            return "the first row holds numbers; if the file has no header, give --no-header."
        if len(self.names) == 1:
            return (
                f"the only column is {quoted(self.names)}, so give --separator, or --skip "
                "for the lines above the header."
            )
        return f"the columns are {quoted(self.names, most=20)}."


def _pack(each: Written) -> _Packed:
    return each.forms.tobytes(), each.verbatim.to_list(), each.is_levels, each.kept, each.seams


def _unpack(packed: _Packed) -> Written:
    verbatim = pl.Series(packed[1], dtype=pl.String)
    return Written(np.frombuffer(packed[0], np.uint8), verbatim, *packed[2:])


def _delimited(texts: list[str]) -> bytes:
    return "".join(f"{len(text)}:{text}" for text in texts).encode()
