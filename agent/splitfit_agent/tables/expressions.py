"""An expression's value in each row of a table, by R's rules."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from splitfit_agent.tables.bounded import numbers_of, text_of
from splitfit_agent.tables.column import Column, Mask
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import folded, is_number, quoted
from splitfit_core.columns.spellings import without_point
from splitfit_core.errors import InputError
from splitfit_core.language.expression import COMPARISONS, Expression, Node, iso_date
from splitfit_core.text import as_read

_NUMERIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "sqrt", "exp", "abs")},
    "negative": np.negative,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARE = dict(
    zip(
        COMPARISONS,
        (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal),
        strict=True,
    )
)
_TRUTHS = {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0}
_DAY = 86_400_000_000
"""In microseconds."""
_ISO = r"^(\d{4}-\d\d-\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?(?:Z|[+-]00:?00| ?UTC)?)?$"


class _Cells:
    """A column, which is read as whatever it is compared with."""

    def __init__(self, column: Column, strict: bool, named: Collection[str]) -> None:
        """`named` is all the text in the expression."""
        self.column, self.strict, self._named = column, strict, named

    @cached_property
    def numbers(self) -> Array:
        if not self.strict:
            return np.where(np.isinf(found := numbers_of(self.column)), np.nan, found)
        if not self.column.all_finite:
            dates = self.column.cells.cast(pl.String).str.contains(_ISO)
            advice = 'compare it with one in quotes, such as "2024-12-31"'
            self.column.refuse_where(dates, "a date in place of a number", advice)
            if not self.column.holds_numbers():
                self._refuse(pl.Series(self.present), "text in place of a number", _QUOTES)
        return self.column.numbers()

    @cached_property
    def text(self) -> pl.Series:
        return self.column.labels() if self.strict else text_of(self.column)

    @cached_property
    def present(self) -> Mask:
        return ~self.column.missing if self.strict else self.text.is_not_null().to_numpy()

    @cached_property
    def truths(self) -> Array:
        if self.column.all_finite:
            return self.numbers
        words = self.text.str.to_lowercase().replace_strict(_TRUTHS, default=None)
        found = words.cast(pl.Float64).fill_null(pl.Series(numbers_of(self.column))).to_numpy()
        return self._all_read(found, "a value that is neither TRUE nor FALSE", _QUOTES)

    @cached_property
    def times(self) -> Array:
        """In microseconds, which float64 holds exactly for centuries on each side of 1970."""
        parts = self.text.str.extract_groups(_ISO).struct.unnest().get_columns()
        days = parts[0].str.to_date("%Y-%m-%d", strict=False).to_physical().cast(pl.Float64)
        hours, minutes, seconds = (
            each.cast(pl.Float64, strict=False).fill_null(0).to_numpy() for each in parts[1:]
        )
        found = days.to_numpy() * _DAY + np.round(((hours * 60 + minutes) * 60 + seconds) * 1e6)
        advice = "write dates as 2024-12-31, and any time of day with no zone but UTC"
        return self._all_read(found, "a value that is no ISO date", advice)

    @cached_property
    def _levels(self) -> dict[str, list[str]]:
        """Its spellings, by what is left of them without spaces and letter case."""
        found: dict[str, list[str]] = {}
        for text in self.text.drop_nulls().unique():
            found.setdefault(folded(without_point(text)), []).append(text)
        return found

    @property
    def is_words(self) -> bool:
        return self.strict and not self.column.holds_numbers()

    def among(self, levels: Sequence[str]) -> Mask:
        found: list[str] = []
        for level in levels:
            alike = self._levels.get(folded(without_point(level)), [])
            found += (same := [t for t in alike if without_point(t) == without_point(level)])
            # A fit takes "f" at one site for "F" at another, but "aa" may not be "AA".
            if self.strict and not same and any(text not in self._named for text in alike):
                raise InputError(
                    f'column "{self.column.name}" has {quoted([level])} only with other capitals '
                    "or spaces; name that spelling in the condition too, to take or to leave it."
                )
        return self.text.is_in(found).fill_null(False).to_numpy()

    def _all_read(self, found: Array, fault: str, advice: str) -> Array:
        self._refuse(pl.Series(np.isnan(found) & self.present), fault, advice)
        return found

    def _refuse(self, wrong: pl.Series, fault: str, advice: str) -> None:
        if self.strict:
            self.column.refuse_where(wrong, fault, advice)


class _Days:
    """A column within as.Date()."""

    def __init__(self, cells: _Cells) -> None:
        self.times = np.floor(cells.times / _DAY) * _DAY


_QUOTES = "compare it with a level in quotes, as in sex == 'F'"
_Value = Array | _Cells | _Days | Node
"""An array is of numbers, or of 1, 0 and NaN for TRUE, FALSE and NA. A node is a constant."""


def evaluate(expression: Expression, table: Table, *, strict: bool = True) -> Array:
    """NaN where it is missing or undefined. A condition is 1 or 0.

    Unless `strict`, each row is read by itself, and a cell that makes no sense is missing.
    """
    return _whole(expression, table, strict, _numbers)


def holds(expression: Expression, table: Table, *, strict: bool = True) -> Mask:
    """The rows in which it is TRUE, and not FALSE or NA, as by R's subset()."""
    found: Mask = _whole(expression, table, strict, _truths) == 1
    return found


def _whole(
    expression: Expression, table: Table, strict: bool, read: Callable[[_Value], Array]
) -> Array:
    named = {node.text for node in expression.nodes if node.op == "text"}
    columns = {name: _Cells(table.column(name), strict, named) for name in expression.columns}

    def apply(node: Node, operands: list[_Value]) -> _Value:
        if not operands:
            return columns[node.text] if node.op == "column" else node
        return _apply(node.op, operands)

    with np.errstate(all="ignore"):
        return np.broadcast_to(read(expression.fold(apply)), len(table)).astype(np.float64)


def _apply(op: str, operands: list[_Value]) -> _Value:
    first, *rest = operands
    match op:
        case "(" | "I":
            return first
        case "as.Date":
            assert isinstance(first, _Cells)
            return _Days(first)
        case "is.na":
            return np.asarray(_missing(first), np.float64)
        case "!":
            return 1 - _truths(first)
        case "&" | "|":
            # One FALSE settles "and", and one TRUE settles "or", whatever the other is.
            a, b, settles = _truths(first), _truths(rest[0]), float(op == "|")
            return np.where((a == settles) | (b == settles), settles, (a + b) / 2)
        case "in":
            listed = [each for each in rest if isinstance(each, Node)]
            return np.asarray(_among(first, listed), np.float64)
        case _ if op in COMPARISONS:
            return _compared(op, first, rest[0])
    return np.asarray(_NUMERIC[op](*map(_numbers, operands)))


def _numbers(value: _Value) -> Array:
    if isinstance(value, _Cells):
        return value.numbers
    if isinstance(value, _Days):
        raise InputError("a date is no number; compare it with another.")
    return np.asarray(value.value) if isinstance(value, Node) else value


def _truths(value: _Value) -> Array:
    return np.abs(np.sign(value.truths if isinstance(value, _Cells) else _numbers(value)))


def _missing(value: _Value) -> Mask:
    if isinstance(value, _Cells):
        return ~value.present
    return np.isnan(value.times if isinstance(value, _Days) else _numbers(value))


def _is_text(value: _Value) -> bool:
    return isinstance(value, Node) and value.op == "text"


def _is_date(value: _Value) -> bool:
    if isinstance(value, Node):
        return iso_date(value.text) is not None
    return isinstance(value, _Days)


def _times(value: _Value) -> Array:
    if isinstance(value, _Cells | _Days):
        return value.times
    if not isinstance(value, Node) or (moment := iso_date(value.text)) is None:
        raise InputError('a date is compared with an ISO date in quotes, as in "2024-12-31".')
    return np.asarray(np.datetime64(moment, "us").astype(np.int64), np.float64)


def _compared(op: str, a: _Value, b: _Value) -> Array:
    pair, equality = (a, b), op in ("==", "!=")
    cells = [each for each in pair if isinstance(each, _Cells)]
    if len(cells) == 2 and (_both_words(cells) or not cells[0].strict):
        x, y = _paired(cells[0], cells[1], equality)
    elif any(map(_is_date, pair)):
        x, y = _times(a), _times(b)
        # A day holds all its times, so that <= a day keeps that day's afternoon.
        if any(isinstance(each, Node) and len(each.text) == 10 for each in pair):
            x, y = np.floor(x / _DAY), np.floor(y / _DAY)
    elif texts := [each.text for each in pair if isinstance(each, Node) and _is_text(each)]:
        if not (equality and cells):
            hint = "leave out the quotes" if is_number(texts[0]) else "list the levels with in"
            raise InputError(f'"{op}" cannot compare with text; {hint}.')
        x, y = np.where(cells[0].present, cells[0].among([as_read(texts[0])]), np.nan), np.ones(())
    else:
        logical = any(isinstance(each, Node) and each.op in ("TRUE", "FALSE") for each in pair)
        x, y = (
            each.truths if logical and isinstance(each, _Cells) else _numbers(each) for each in pair
        )
    return np.where(np.isnan(x) | np.isnan(y), np.nan, _COMPARE[op](x, y))


def _paired(a: _Cells, b: _Cells, equality: bool) -> tuple[Array, Array]:
    """Two columns that may hold text. That can be equal or not, but only dates have an order."""
    x, y = numbers_of(a.column), numbers_of(b.column)
    numeric = np.isfinite(x) & np.isfinite(y)
    if equality:
        others = (a.text == b.text).cast(pl.Float64).to_numpy(), np.ones(len(x))
    else:
        others = a.times, b.times
    return np.where(numeric, x, others[0]), np.where(numeric, y, others[1])


def _both_words(cells: list[_Cells]) -> bool:
    return len(cells) == 2 and any(each.is_words for each in cells)


def _among(value: _Value, listed: list[Node]) -> Mask:
    """Never NA, as in R: a missing value is in a list only if NA is."""
    found = _missing(value) & any(each.op == "NA" for each in listed)
    levels = [as_read(each.text) for each in listed if _is_text(each) and not _is_date(each)]
    numbers = [each.number for each in listed if each.op == "number"]
    if levels:
        if not isinstance(value, _Cells):
            raise InputError("only a column can be in a list of text.")
        # As in R, the numbers in such a list are text too.
        found = found | value.among([*levels, *(repr(each) for each in numbers)])
    elif numbers:
        found = found | np.isin(_numbers(value), numbers)
    for each in set(listed):
        if each.op not in ("NA", "number") and (_is_date(each) or not _is_text(each)):
            found = found | (_compared("==", value, each) == 1)
    return found
