"""A site's data: named columns of numbers or of text."""

import difflib
import hashlib
import io
from collections import Counter
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from splitfit_agent.cells import EXACT_IN_FLOAT64, Cells, Column, as_series, tidy
from splitfit_agent.gathering import copy_columns
from splitfit_core.columns import folded, in_order, is_number, quoted
from splitfit_core.errors import InputError


class Table:
    """Names may be empty or repeated: that is a fault only once such a column is asked for."""

    def __init__(self, names: Sequence[str], cells: Sequence[Cells], rows: pl.Series) -> None:
        """`rows` holds the number by which messages refer to each row."""
        self.names = tuple(names)
        self._positions = {name: position for position, name in enumerate(names)}
        self._uses = Counter(names)
        self._cells, self._rows = list(cells), rows
        self._columns: dict[str, Column] = {}
        self.cell_by_cell: Table | None = None
        """The same rows with no cell read in the light of another, if that may differ."""

    @classmethod
    def from_columns(
        cls, columns: Mapping[str, NDArray[Any] | Sequence[Any]], lent: Container[str] = ()
    ) -> "Table":
        """None and NaN are missing. Text is read as a file's cells are.

        The `lent` columns are not copied. They are finite floats, and must not change.
        """
        arrays = {name: _as_array(name, values) for name, values in columns.items()}
        lengths = {len(array) for array in arrays.values()}
        if len(lengths) > 1:
            raise InputError(f"columns differ in length, from {min(lengths)} to {max(lengths)}.")
        rows = max(lengths, default=0)
        floats = [name for name in arrays if name not in lent and _fits_floats(arrays[name])]
        # polars holds these copies without copying them again.
        copies = dict(zip(floats, np.empty((len(floats), rows)), strict=True))
        copy_columns([(copies[name], arrays[name]) for name in floats])
        cells = [
            arrays[name]
            if name in lent
            else tidy(pl.Series(copies[name]) if name in copies else _as_text(values))
            for name, values in columns.items()
        ]
        return cls(list(columns), cells, pl.Series(np.arange(rows) + 1))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Table":
        from splitfit_agent import sparse_table  # It imports this module.

        if data.startswith(sparse_table.MARK):
            return sparse_table.SparseTable.from_bytes(data)
        names, arrow, twin = msgspec.msgpack.decode(data, type=tuple[list[str], bytes, bytes])
        *cells, rows = pl.read_ipc(io.BytesIO(arrow)).get_columns()
        table = cls(names, cells, rows)
        table.cell_by_cell = Table.from_bytes(twin) if twin else None
        return table

    def to_bytes(self) -> bytes:
        """The names, and the cells as Arrow IPC."""
        arrow = io.BytesIO()
        self._frame().write_ipc(arrow)
        twin = b"" if self.cell_by_cell is None else self.cell_by_cell.to_bytes()
        return msgspec.msgpack.encode((self.names, arrow.getbuffer(), twin))

    def cells(self) -> list[pl.Series]:
        """One series for each of `names`."""
        return list(map(as_series, self._cells))

    def read_cell_by_cell(self) -> "Table":
        return self if self.cell_by_cell is None else self.cell_by_cell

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
        return digest.digest()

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
        renamed = Table(names, self._cells, self._rows)
        renamed.cell_by_cell = self.cell_by_cell
        return renamed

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
        self._columns[name] = Column(name, self._cells[self._positions[own]], self._rows)
        return self._columns[name]

    def require(self, name: str, flag: str = "") -> None:
        """Refuse a name that no column has. `flag` is the option that gave the name."""
        if self.find(name) is not None:
            return
        fault = f'there is no column "{name}"' + (f" for {flag}" if flag else "")
        lowered = {other.casefold(): other for other in self.names}
        if near := difflib.get_close_matches(name.casefold(), lowered, n=1, cutoff=0.65):
            hint = f"did you mean {quoted([lowered[near[0]]])}?"
        else:
            hint = self._about_header()
        # A file with no header has cells for names, and a policy may hide some, so none leaves.
        raise InputError(f"{fault}; {hint}", shareable=f"{fault}.")

    def only(self, allowed: Collection[str]) -> "Table":
        own = set(map(self.find, allowed))
        kept = [position for position, name in enumerate(self.names) if name in own]
        cells = [self._cells[position] for position in kept]
        table = Table([self.names[position] for position in kept], cells, self._rows)
        table.cell_by_cell = None if self.cell_by_cell is None else self.cell_by_cell.only(allowed)
        return table

    def split(self, name: str) -> tuple[dict[str, "Table"], int]:
        """A table without that column for each of its values, and how many rows have none."""
        labels = self.column(name).labels()
        position = self._positions[self.find(name) or ""]
        names = self.names[:position] + self.names[position + 1 :]
        frame = self._frame().drop(str(position)).with_columns(site=labels).drop_nulls("site")
        groups = frame.partition_by("site", as_dict=True, include_key=False)
        parts = {}
        for site in in_order(labels.drop_nulls().unique()):
            *cells, rows = groups[(site,)].get_columns()
            parts[site] = Table(names, cells, rows)
        if self.cell_by_cell is not None:
            for site, twin in self.cell_by_cell.split(name)[0].items():
                if site in parts:
                    parts[site].cell_by_cell = twin
        return parts, labels.null_count()

    def followed_by(self, other: "Table") -> "Table":
        """The rows of both tables, which have the same columns in any order."""
        other = other.spelled_as(self.names)
        if odd := sorted(set(self.names) ^ set(other.names)):
            raise InputError(f"a site has rows in two files, and only one has {quoted(odd)}.")
        cells = []
        for name in self.names:
            pair = [self.column(name).cells, other.column(name).cells]
            if pair[0].dtype != pair[1].dtype:
                pair = [part.cast(pl.String) for part in pair]
            cells.append(pl.concat(pair))
        table = Table(self.names, cells, pl.concat([self._rows, other._rows]))
        if self.cell_by_cell is not None or other.cell_by_cell is not None:
            table.cell_by_cell = self.read_cell_by_cell().followed_by(other.read_cell_by_cell())
        return table

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for name in self._uses:
            spellings.setdefault(folded(name), []).append(name)
        return spellings

    def _frame(self) -> pl.DataFrame:
        # Its names are positions, since polars reads a name like "*" as a pattern.
        columns = {str(position): column for position, column in enumerate(self.cells())}
        return pl.DataFrame({**columns, "row": self._rows})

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


def _as_array(name: str, values: NDArray[Any] | Sequence[Any]) -> NDArray[Any]:
    array = np.asarray(values)
    if array.ndim != 1:
        raise InputError(f'column "{name}" has {array.ndim} dimensions, not 1.')
    return array


def _fits_floats(array: NDArray[Any]) -> bool:
    if array.dtype.kind in "iu":
        return max(-int(array.min(initial=0)), int(array.max(initial=0))) < EXACT_IN_FLOAT64
    return array.dtype.kind in "bf"


def _as_text(values: NDArray[Any] | Sequence[Any]) -> pl.Series:
    cells = (int(cell) if isinstance(cell, bool | np.bool_) else cell for cell in values)
    return pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)


def _delimited(texts: list[str]) -> bytes:
    return "".join(f"{len(text)}:{text}" for text in texts).encode()
