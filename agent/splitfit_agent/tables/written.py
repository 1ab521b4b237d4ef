"""How a column's cells were written, where their values do not say.

Whether a column holds codes or quantities is known only once a job names it, and `250.10` is not
`250.1` if it is a code. Keeping the text would take several times the memory of the numbers, so a
cell gets one byte: its length, from which its value can be spelled again.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from splitfit_core.columns.coding import canonical
from splitfit_core.columns.spellings import common_numbers

# "None" and "-" are not here: they are ordinary levels too often.
MISSING = [
    *("", "?", ".", "NA", "na", "N/A", "n/a", "N/a", "#N/A", "#NA", "<NA>"),
    *("NaN", "nan", "NAN", "NULL", "null", "Null", r"\N", "Na", "Nan", "#n/a", "<na>"),
]

NOT_A_TIME = "NaT"
"""Missing as a typed cell, though the first release fitted it as a level."""
MARKS = [*MISSING, NOT_A_TIME]

Forms = NDArray[np.uint8]

_LONGEST = 63
_BARE_POINT = 64
"""Added to the length of a number like `.5`."""
_FIRST_MARK = 128
"""Added to a mark's place in `MARKS`."""
TYPED_NOT_A_TIME = _FIRST_MARK + MARKS.index(NOT_A_TIME)
TYPED = 254
"""A number that was never text, among cells that were."""
_VERBATIM = 255

_UNUSUAL = r"^(\+|-?(0[0-9]|\.)|-?[0-9]{4}[0-9.]{15})|[0-9.][eE]|\.$"
_NUMBER = r"^[-+]?[0-9.]+([eE][-+]?[0-9]+)?$"
# This is how programs print quantities, and a file may hold nothing else.
_SCIENTIFIC = r"^[-+]?[0-9]*\.[0-9]+[eE][-+][0-9]+$"
MAY_BE_RESPELLED = rf"{_SCIENTIFIC}|^-0\.?0*$|^-\.0+$|^[-+]?[0-9.]{{17,}}$"


@dataclass(frozen=True)
class Written:
    forms: Forms
    """One for each row. 0 adds nothing to what the cell holds."""
    verbatim: pl.Series = field(default_factory=lambda: pl.Series(dtype=pl.String))
    """The cells that no length describes, such as `007` and `1e5`, in order."""
    is_levels: bool = False
    """Whether the container said that the column holds levels."""
    kept: tuple[str, ...] = ()
    """The marks for a missing value that are text in this column."""
    seams: tuple[int, ...] = ()
    """The rows at which another file begins."""
    by_value: bool = False
    """Whether all spellings of a number are one level, as they are in the first release."""

    @staticmethod
    def blank(rows: int) -> "Written":
        return Written(np.zeros(rows, np.uint8))

    def as_levels(self) -> "Written":
        return replace(self, is_levels=True, kept=tuple(MISSING))

    def take(self, rows: NDArray[np.integer]) -> "Written":
        forms = self.forms[rows]
        places = np.searchsorted(self._verbatim_rows, rows[forms == _VERBATIM])
        in_order = self.seams and (rows[:-1] <= rows[1:]).all()
        seams = tuple(np.searchsorted(rows, self.seams).tolist()) if in_order else ()
        return replace(self, forms=forms, verbatim=self.verbatim.gather(places), seams=seams)

    def without(self, rows: NDArray[np.bool_]) -> "Written":
        """No mark is text in those rows."""
        return replace(self, forms=np.where(rows & self._is_kept(), np.uint8(0), self.forms))

    @staticmethod
    def stacked(parts: Sequence["Written"]) -> "Written":
        starts = accumulate((len(each.forms) for each in parts[:-1]), initial=0)
        seams = (
            at + own for at, each in zip(starts, parts, strict=True) for own in (0, *each.seams)
        )
        return Written(
            np.concatenate([each.forms for each in parts]),
            pl.concat([each.verbatim for each in parts]),
            any(each.is_levels for each in parts),
            next((each.kept for each in parts if each.kept), ()),
            tuple(seams)[1:],
        )

    def holds_kept_marks(self) -> bool:
        return bool(self.kept) and bool(self._is_kept().any())

    def text(self, cells: pl.Series) -> pl.Series:
        """The tidy `cells` as they were written."""
        if cells.dtype != pl.String:
            text = self._spelled(cells)
        else:
            typed = np.flatnonzero(self.forms == TYPED)
            numbers = [cell and canonical(cell) for cell in cells.gather(typed)]
            text = cells.clone().scatter(typed, pl.Series(numbers, dtype=pl.String))
        if self.kept:
            rows = np.flatnonzero(self._is_kept())
            text = text.scatter(rows, pl.Series(MARKS).gather(self.forms[rows] - _FIRST_MARK))
        if self.by_value:
            return text.replace({each: canonical(each) for each in text.drop_nulls().unique()})
        if not self.seams:
            return text
        # A site's files need not spell numbers alike, any more than two sites need.
        files = [text[start:end] for start, end in pairwise((0, *self.seams, len(text)))]
        return text.replace(common_numbers([file.drop_nulls().unique() for file in files]))

    @cached_property
    def _verbatim_rows(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.forms == _VERBATIM)

    def _is_kept(self) -> NDArray[np.bool_]:
        return np.isin(self.forms, [_FIRST_MARK + MARKS.index(mark) for mark in self.kept])

    def _spelled(self, numbers: pl.Series) -> pl.Series:
        values = numbers.to_numpy()
        text = pl.repeat(None, len(numbers), dtype=pl.String, eager=True)
        present = ~np.isnan(values)
        # -0.0 is what rounding makes of a small number, and is no other level than 0.0.
        minus_zero = (values == 0) & np.signbit(values) & (self.forms > 0) & (self.forms < TYPED)
        forms = self.forms - minus_zero
        for form in np.unique(forms[present]).tolist():
            rows = np.flatnonzero(present & (forms == form))
            if form == _VERBATIM:
                spelled = self.verbatim.gather(np.searchsorted(self._verbatim_rows, rows))
            else:
                distinct, places = np.unique(values[rows] + 0.0, return_inverse=True)
                spelled = pl.Series([_spell(each, form) for each in distinct.tolist()])[places]
            text = text.scatter(rows, spelled)
        return text


def _spell(number: float, form: int) -> str:
    if not 0 < form < _FIRST_MARK or np.isinf(number):
        return canonical(repr(number))
    bare, length = divmod(form, _BARE_POINT)
    decimals = length + bare - (number < 0) - len(str(int(abs(number)))) - 1
    text = f"{number:.{max(decimals, 0)}f}"
    return text.replace("0.", ".", bare)


def marks_in(raw: pl.Series, na: Sequence[str] = ()) -> Forms:
    """The forms of the cells that are marks for a missing value, but for any in `na`."""
    asked = {mark.lower() for mark in na}
    forms = {
        mark: _FIRST_MARK + place
        for place, mark in enumerate(MISSING)
        if mark and mark.lower() not in asked
    }
    return raw.str.strip_chars().replace_strict(forms, default=0, return_dtype=pl.UInt8).to_numpy()


def typed_forms(text: pl.Series, cells: Sequence[object], values: Iterable[object]) -> Forms:
    """For `values` of any type, which were made plain as `cells` and then spelled as `text`."""
    typed = np.array([isinstance(cell, int | float | np.number) for cell in cells], bool)
    forms = np.where(typed, np.uint8(TYPED), marks_in(text))
    pairs = zip(cells, values, strict=True)
    no_time = (cell is None and str(was) == NOT_A_TIME for cell, was in pairs)
    forms[np.fromiter(no_time, bool)] = TYPED_NOT_A_TIME
    return forms


class Recorder:
    """Takes the trimmed text of some columns, a batch of rows at a time."""

    def __init__(self) -> None:
        self._forms: dict[int, list[Forms]] = {}
        self._verbatim: dict[int, list[str]] = {}

    def add(self, batch: Mapping[int, pl.Series], others: Mapping[int, Forms]) -> None:
        """`others` has the forms that the trimmed text no longer shows."""
        texts = {at: cells for at, cells in batch.items() if cells.dtype == pl.String}
        if not texts:
            return
        # All columns at once, since a call of polars costs more than a short column does.
        cells = pl.concat(texts.values())
        forms = _forms_of(cells).reshape(len(texts), -1)
        for (at, column), own in zip(texts.items(), forms, strict=True):
            if at in others:
                np.copyto(own, others[at], where=others[at] > 0)
            self._forms.setdefault(at, []).append(own)
            if len(rows := np.flatnonzero(own == _VERBATIM)):
                # Joined, because a selection of polars' strings would keep all the others alive.
                self._verbatim.setdefault(at, []).append(column.gather(rows).str.join(" ").item())

    def pop(self, at: int) -> Written | None:
        if at not in self._forms:
            return None
        forms = np.concatenate(self._forms.pop(at))
        if at not in self._verbatim:
            return Written(forms)
        return Written(forms, pl.Series(" ".join(self._verbatim.pop(at)).split(" ")))


def _forms_of(cells: pl.Series) -> Forms:
    lengths = cells.str.len_bytes().fill_null(0).cast(pl.Int32).to_numpy()
    forms = np.where(lengths < _LONGEST, lengths, 0).astype(np.uint8)
    rows = cells.str.contains(_UNUSUAL).arg_true().to_numpy()
    if len(rows):
        unusual = cells.gather(rows)
        scientific, bare, number = (
            unusual.str.contains(pattern).to_numpy()
            for pattern in (_SCIENTIFIC, r"^-?\.[0-9]{1,60}$", _NUMBER)
        )
        forms[rows] = np.select(
            [scientific, bare, number], [0, lengths[rows] + _BARE_POINT, _VERBATIM], 0
        )
    return forms
