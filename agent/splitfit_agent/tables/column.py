"""What a column's cells mean: numbers, levels, or something that must not be guessed at."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeGuard

import numpy as np
import polars as pl
from numpy.typing import NDArray

from splitfit_agent.tables.row_numbers import concatenated, place_of
from splitfit_agent.tables.written import MISSING as MISSING
from splitfit_agent.tables.written import Written
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import canonical, quoted
from splitfit_core.errors import InputError

EXACT_IN_FLOAT64 = 2**53

UNREADABLE = "\N{OBJECT REPLACEMENT CHARACTER}"
"""Stands for a cell of a type that is neither a number nor text."""

_COMMA_NUMBER = r"^[-+]?[\d.]*,[\d,.]*\d([eE][-+]?\d+)?$"
_DRESSED_NUMBER = r"^['(]?[-+−]?\p{Sc}?\s?[-+−]?[.,]?\d([\d.,，．'’_\s]*\d)?\s?[%％\p{Sc}]?[-)]?$"
_WIDE_NUMBER = r"^[-+－＋−]?([0-9０-９]+([.．][0-9０-９]*)?|[.．][0-9０-９]+)$"
_NARROW = dict(zip("０１２３４５６７８９．－＋−", "0123456789.-+-", strict=True))
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_OR_TIME = "(?i)^(" + "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?([T\s].*)?",
        r"\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})([T\s].*)?",
        rf"(\w+,\s)?\d\d?\.?[-\s]?{_MONTH}[-\s,]*\d\d(\d\d)?(\s.*)?",
        rf"(\w+,\s)?{_MONTH}\s\d\d?,?\s\d{{4}}(\s.*)?",
        r"\d\d?:\d\d(:[\d.]+)?(\s?[ap]m)?",
    ]
) + ")$"  # fmt: skip


def trimmed(cells: pl.Series, na: Sequence[str] = ()) -> pl.Series:
    """Without outer spaces, and null where missing. `na` holds more marks for that."""
    if cells.dtype != pl.String:
        return cells
    cells = cells.str.strip_chars()
    missing = cells.is_in(MISSING)
    if na:
        missing |= cells.str.to_lowercase().is_in([mark.lower() for mark in na])
    return cells.set(missing.fill_null(False), None)


def tidy(cells: pl.Series) -> pl.Series:
    """Float64 if that loses nothing, and otherwise trimmed text. Missing cells become null."""
    if _all_finite(cells):
        return cells
    cells = trimmed(cells)
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.null_count() > cells.null_count():
        return cells
    numbers = numbers.fill_nan(None)
    # Long codes may differ only in digits that float64 drops.
    if cells.dtype != pl.Float64 and (numbers.abs() >= EXACT_IN_FLOAT64).any():
        return cells.cast(pl.String)
    return numbers


def narrowed(text: pl.Series) -> pl.Series:
    """With full-width numbers as plain ones."""
    wide = text.str.contains(_WIDE_NUMBER).fill_null(False)
    return text.str.replace_many(_NARROW).zip_with(wide, text)


def _all_finite(cells: pl.Series) -> bool:
    # Each polars expression costs 60 µs before it reads a cell, which a wide table would feel.
    floats = isinstance(cells.dtype, pl.Float64) and not cells.has_nulls()
    return floats and bool(np.isfinite(cells.to_numpy()).all())


Mask = NDArray[np.bool_]

Cells = pl.Series | NDArray[np.floating]
"""Tidy cells, or a view of finite numbers in a matrix that is someone else's."""


def is_categorical(values: object) -> TypeGuard[pl.Series]:
    return isinstance(values, pl.Series) and isinstance(values.dtype, pl.Categorical | pl.Enum)


def as_series(cells: Cells) -> pl.Series:
    return cells if isinstance(cells, pl.Series) else pl.Series(cells.astype(np.float64))


@dataclass(frozen=True)
class Column:
    name: str
    stored: Cells
    rows: pl.Series
    written: Written | None = None

    @cached_property
    def held(self) -> Cells:
        """With the marks that are kept as text, and full-width numbers as plain ones."""
        cells = self.stored
        if isinstance(cells, np.ndarray):
            return cells
        if self.written is not None and self._shows_marks:
            return self.written.text(cells)
        if cells.dtype != pl.String or not cells.str.contains("[０-９．－＋]").any():
            return cells
        return tidy(narrowed(cells))

    @cached_property
    def _shows_marks(self) -> bool:
        """Among quantities a mark means missing, even if it is kept elsewhere."""
        if self.written is None or not self.written.holds_kept_marks():
            return False
        return self.is_levels or not (self.bare.cells.count() and self.bare.holds_numbers())

    @property
    def bare(self) -> "Column":
        """Its values alone, with every mark missing."""
        return Column(self.name, self.stored, self.rows)

    @property
    def is_levels(self) -> bool:
        """Whether its container says so."""
        return self.written is not None and self.written.is_levels

    @property
    def is_by_value(self) -> bool:
        return self.written is not None and self.written.by_value

    def take(self, rows: NDArray[np.integer]) -> "Column":
        written = self.written and self.written.take(rows)
        return Column(self.name, self.stored[rows], self.rows.gather(rows), written)

    @staticmethod
    def stacked(name: str, parts: Sequence["Column"], rows: pl.Series) -> "Column":
        """If any part is text, so is the whole, with the others' numbers as they were written."""
        cells = [as_series(each.stored) for each in parts]
        written = [each.written or Written.blank(len(each.rows)) for each in parts]
        if len({each.dtype for each in cells}) > 1:
            cells = [replace(w, kept=()).text(c) for c, w in zip(cells, written, strict=True)]
        return Column(name, pl.concat(cells, rechunk=True), rows, Written.stacked(written))

    def followed_by(self, other: "Column") -> "Column":
        return Column.stacked(self.name, [self, other], concatenated([self.rows, other.rows]))

    def without_seams(self) -> "Column":
        return replace(self, written=self.written and replace(self.written, seams=()))

    def without(self, rows: pl.Series) -> "Column":
        """Missing in those rows."""
        written = self.written and self.written.without(rows.to_numpy())
        return Column(self.name, as_series(self.stored).set(rows, None), self.rows, written)

    @property
    def cells(self) -> pl.Series:
        return as_series(self.held)

    @cached_property
    def all_finite(self) -> bool:
        """Whether every cell is a finite number already, so that there is nothing to check."""
        return isinstance(self.held, np.ndarray) or _all_finite(self.held)

    @property
    def missing(self) -> Mask:
        missing = np.zeros(len(self.rows), bool)
        if not self.all_finite:
            # polars is slow to unpack a mask of bits.
            missing[self.cells.is_null().arg_true().to_numpy()] = True
        return missing

    def holds_numbers(self) -> bool:
        """Whether any cell is meant as a number. If so, every cell has to be one."""
        if isinstance(self.held, np.ndarray) or self.held.dtype != pl.String:
            return True
        values = self.cells.drop_nulls().unique()
        numbers = values.cast(pl.Float64, strict=False)
        # "INF" among words is a word.
        plain = numbers.null_count() == 0 or numbers.is_finite().any()
        return plain or values.str.contains(f"{_COMMA_NUMBER}|{_DRESSED_NUMBER}").any()

    def numbers(self, *, may_be_levels: bool = False) -> Array:
        """NaN where missing."""
        if isinstance(self.held, np.ndarray):
            return np.asarray(self.held, np.float64)
        if self.all_finite:
            return self.cells.to_numpy()
        or_levels = ", or name the column in --categorical" if may_be_levels else ""
        if self._shows_marks:
            return self.bare.numbers(may_be_levels=may_be_levels)
        numbers = self.cells.cast(pl.Float64, strict=False)
        if numbers.null_count() > self.cells.null_count():
            self.refuse_unreadable()
            text = numbers.is_null() & self.cells.is_not_null()
            with_comma = self.cells.str.contains(_COMMA_NUMBER)
            dressed = self.cells.str.contains(_DRESSED_NUMBER)
            # A stray word comes first, as it keeps the column's commas from being read.
            self._refuse_words(text & ~with_comma & ~dressed, or_levels)
            self.refuse_where(
                text & ~with_comma, "a formatted number", f"write plain numbers{or_levels}"
            )
            self.refuse_where(
                text,
                "a number with a comma that may mark decimals or thousands",
                f"write the whole column one way and give --decimal comma or point{or_levels}",
            )
        if np.isinf(values := numbers.to_numpy()).any():
            self._refuse_infinities(numbers)
        return values

    def labels(self) -> pl.Series:
        """The cells as they were written. A number that was never text is canonical."""
        if self.cells.dtype == pl.String:
            self.refuse_unreadable()
            self.refuse_where(
                self.cells.str.contains("\N{REPLACEMENT CHARACTER}", literal=True),
                "text that is not UTF-8",
                "name the file's code page with --encoding",
            )
        else:
            self._refuse_infinities(self.cells)
        written = self.written or Written.blank(len(self.rows))
        if not self._shows_marks:
            written = replace(written, kept=())
        return written.text(as_series(self.stored))

    def refuse_dates(self) -> None:
        if self.cells.dtype == pl.String:
            self.refuse_where(
                self.cells.str.contains(_DATE_OR_TIME),
                "a date or a time",
                "turn it into a number, or name the column in --drop or --categorical",
            )

    def refuse_negatives(self, reason: str) -> None:
        self.refuse_where(pl.Series(self.numbers() < 0), "a negative value", reason)

    def _refuse_words(self, words: pl.Series, or_levels: str) -> None:
        fault = "text in place of a number"
        advice = f"if that means missing, pass it to --na{or_levels}"
        or_units = f"{advice}; if it is in a line of units under the header, delete that line"
        first_alone = words.arg_true().to_list() == [0] and self.cells.count() > 1
        # Others get the same advice wherever the word is, so that it points to no row.
        self.refuse_where(words, fault, or_units if first_alone else advice, or_units)

    def refuse_unreadable(self) -> None:
        if (self.cells == UNREADABLE).any():
            raise InputError(
                f'column "{self.name}" holds values that cannot be read as numbers or text, such '
                "as periods; save it as one of those, or leave it out with --drop."
            )

    def _refuse_infinities(self, numbers: pl.Series) -> None:
        self.refuse_where(
            numbers.is_infinite(), "an infinite value", "correct it, or leave the cell empty"
        )

    def refuse_where(self, wrong: pl.Series, fault: str, advice: str, shared: str = "") -> None:
        """Only the site's owner sees the value and the row. Others may get the `shared` advice."""
        if not wrong.any():
            return
        first = wrong.arg_true()[0]
        cell = self.cells[first]
        value = quoted([cell if isinstance(cell, str) else canonical(str(cell))])
        place = f'column "{self.name}" has {fault}'
        raise InputError(
            f"{place} ({value}) in {place_of(self.rows, first)}; {advice}.",
            shareable=f"{place}; {shared or advice}.",
        )
