"""A variable as a column: its labels as levels, its dates as text, and otherwise its values."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
import polars as pl

from splitfit_agent.files.formats.labelled.contents import Variable
from splitfit_agent.files.raw_table import without_codes
from splitfit_agent.tables.column import UNREADABLE
from splitfit_core.columns.coding import folded, is_number, quoted
from splitfit_core.errors import InputError

_Labels = dict[float | str, str]

_DAY = 86_400_000
_FROM_1960, _FROM_1582 = -3653 * _DAY, -141_428 * _DAY
# By package: its origin, then for dates and for moments the formats and the unit. In milliseconds.
_CALENDARS = {
    "Stata": (_FROM_1960, (r"%-?t?d.*", _DAY), (r"%-?t[cC].*", 1)),
    "SPSS": (
        _FROM_1582,
        (r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*", 1000),
        (r"(DATETIME|YMDHMS)[\d.]*", 1000),
    ),
    "SAS": (
        _FROM_1960,
        (
            r"(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY)[BCDNPS]?|(IS|E|B)8601DA|WEEKDAT[EX]"
            r"|WORDDAT[EX]|MONYY|YYMON|JULIAN|NLDATE)[\d.]*",
            _DAY,
        ),
        (r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|(IS|E|B)8601D[TNZ])[\d.]*", 1000),
    ),
}
_FURTHEST = 8000 * 365 * _DAY
_MOST_SHOWN = 5


def cells_of(variable: Variable, package: str, na: tuple[str, ...]) -> tuple[pl.Series, str]:
    """Also the labels that occur in it, if it stays numbers because other values have none."""
    values, labels = _values_and_labels(variable, na)
    if (dates := _dates(values, variable.display, package)) is not None:
        return dates, ""
    if not labels:
        return values, ""
    present = set(values.drop_nulls().unique())
    if values.dtype == pl.String or (present and present <= labels.keys()):
        return _levels(values, labels), ""
    used = [f'{_spelled(code)} "{label}"' for code, label in labels.items() if code in present]
    return values, ", ".join(used[:_MOST_SHOWN])


def each_cell_of(variable: Variable, package: str, na: tuple[str, ...]) -> pl.Series:
    """For a private job, in which the labels alone must say whether it is levels."""
    values, labels = _values_and_labels(variable, na)
    if (dates := _dates(values, variable.display, package)) is not None:
        return dates
    if values.dtype == pl.String:
        return _levels(values, labels) if labels else values
    if len(labels) < 2:
        return values
    if (np.diff(sorted(map(float, labels))) != 1).any():
        raise InputError(
            f'the labelled codes of "{variable.name}" have gaps, so a private job cannot tell '
            "whether it is levels or a scale; save it as text or without labels, or name the "
            "labels that mean missing in --na."
        )
    return _levels(values, labels)


def partly_labelled(labels: Mapping[str, str]) -> tuple[str, ...]:
    """A code such as 99 "Refused" would otherwise be fitted as 99, and nobody told."""
    if not labels:
        return ()
    name, shown = next(iter(labels.items()))
    return (
        f"only some values of {quoted(labels)} have labels, so all are read as numbers: "
        f'"{name}" has {shown}. If a label means missing, name it in --na; for levels, give '
        "--categorical.",
    )


def _values_and_labels(variable: Variable, na: tuple[str, ...]) -> tuple[pl.Series, _Labels]:
    """Without those that `na` names, by code or by label."""
    marks = {mark.lower() for mark in na} | {float(mark) for mark in na if is_number(mark)}
    labels = dict(variable.labels)
    gone = [
        code
        for code, label in labels.items()
        if label.lower() in marks or (code.lower() if isinstance(code, str) else code) in marks
    ]
    if isinstance(variable.values, bytes):
        values = pl.Series(np.frombuffer(variable.values)).fill_nan(None)
        if variable.is_single:
            # 0.1 as it was typed, and not 0.10000000149.
            typed = values.cast(pl.Float32).cast(pl.String).cast(pl.Float64)
            values = values.zip_with((values == values.round()).fill_null(True), typed)
        values = without_codes(values, na)
    else:
        values = pl.Series(variable.values, dtype=pl.String)
    if gone:
        values = values.set(values.is_in(gone).fill_null(False), None)
    return values, {code: label for code, label in labels.items() if code not in gone}


def _levels(values: pl.Series, labels: _Labels) -> pl.Series:
    """A value with no label stands for itself. Codes that share a label stay apart."""
    uses = Counter(map(folded, labels.values()))
    names = {
        code: label if uses[folded(label)] == 1 else f"{label} ({_spelled(code)})"
        for code, label in labels.items()
    }
    plain = values if values.dtype == pl.String else values.cast(pl.String).str.strip_suffix(".0")
    named = values.replace_strict(names, default=None, return_dtype=pl.String)
    return named.zip_with(named.is_not_null(), plain).cast(pl.Categorical)


def _spelled(code: float | str) -> str:
    return code if isinstance(code, str) else str(code).removesuffix(".0")


def _dates(values: pl.Series, display: str, package: str) -> pl.Series | None:
    origin, *kinds = _CALENDARS[package]
    for (formats, unit), spelling in zip(kinds, ("%F", "%F %T%.f"), strict=True):
        if values.dtype != pl.String and re.fullmatch(formats, display):
            since = (values * unit + origin).round()
            far = (since.abs() > _FURTHEST).fill_null(False)
            moments = since.set(far, None).cast(pl.Int64).cast(pl.Datetime("ms"))
            return moments.dt.to_string(spelling).set(far, UNREADABLE)
    return None
