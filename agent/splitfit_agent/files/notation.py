"""Decimal commas and thousands separators, rewritten as plain numbers."""

import math
import re
from collections.abc import Iterable, Mapping

import polars as pl

_GAPS = r"'’ \u00a0\u202f\u2009"
_SIGNS = {"point": (r"\.", ","), "comma": (",", r"\.")}
_DOUBTFUL = r"^(-?[1-9]\d{0,2}\.\d{3})$"
_NOT_PLAIN = rf"^[-+−]?[\d.]*[,{_GAPS}]|^−|^[-+]?\d+\.\d{{3}}\."


def _pattern(decimal: str) -> str:
    mark, group = _SIGNS[decimal]
    grouped = rf"[1-9]\d{{0,2}}([{group}{_GAPS}]\d{{3}})+"
    if decimal == "point":
        grouped += r"|[1-9]\d?(,\d\d)+,\d{3}"  # India's 12,34,567
    return rf"^[-+−]?(({grouped}|\d+)({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?$"


def may_differ(cells: pl.Series) -> bool:
    """Whether any cell looks like a number that is not written plainly."""
    return cells.dtype == pl.String and cells.str.contains(_NOT_PLAIN).any()


def beyond_doubt(cells: pl.Series) -> pl.Series:
    """Numbers that a file typed as such, spelled so that no point can pass for a separator."""
    return cells.str.replace(_DOUBTFUL, "${1}0")


def typed(number: float) -> str | None:
    """`beyond_doubt`, for one number."""
    return None if math.isnan(number) else re.sub(_DOUBTFUL, r"\g<1>0", repr(number))


def marks_of(
    batches: Iterable[Mapping[int, pl.Series]],
    names: Mapping[int, str],
    stated: str | None,
    elsewhere: str | None = None,
) -> dict[int, str | None]:
    """Each column's decimal mark. Its own cells decide; then `stated`; then the other columns.

    If none gives a clue, the mark is that of the site's files `elsewhere`. A column that is still
    in doubt, as one of `1,234` alone is, has none.
    """
    fitting: dict[int, list[str]] = {}
    with_commas = set[int]()
    for batch in batches:
        for at, cells in batch.items():
            fitting[at] = _fitting(cells, fitting.get(at, _SIGNS))
            if len(fitting[at]) > 1 and cells.str.contains(",", literal=True).any():
                with_commas.add(at)
    # A column with no name may be the rows' names, which say nothing of the data.
    clues = {marks[0] for at, marks in fitting.items() if len(marks) == 1 and names[at]}
    clues = clues or set(filter(None, [elsewhere]))
    usual = stated or (clues.pop() if len(clues) == 1 else None)

    def mark(at: int) -> str | None:
        if len(fitting[at]) < 2:
            return next(iter(fitting[at]), None)
        return usual or (None if at in with_commas else "point")

    return {at: mark(at) for at in fitting}


def by_cell(cells: pl.Series, stated: str | None) -> pl.Series:
    """Each cell by itself, so that none changes how another is read."""
    if cells.dtype != pl.String:
        return cells
    point, comma = (cells.str.contains(_pattern(mark)).fill_null(False) for mark in _SIGNS)
    as_comma = comma & (~point | (stated == "comma"))
    as_point = point & (~comma | (stated == "point") | ~cells.str.contains(",").fill_null(False))
    rest = rewritten(cells, "point").zip_with(as_point, cells)
    return rewritten(cells, "comma").zip_with(as_comma, rest)


def _fitting(cells: pl.Series, among: Iterable[str]) -> list[str]:
    """The decimal marks under which every cell is a number."""
    if cells.dtype != pl.String:
        return []
    return [mark for mark in among if cells.str.contains(_pattern(mark)).all()]


def rewritten(cells: pl.Series, decimal: str | None) -> pl.Series:
    if decimal is None:
        return cells
    ungrouped = cells.str.replace_all(f"[{_SIGNS[decimal][1]}{_GAPS}]", "")
    return ungrouped.str.replace(",", ".").str.replace("−", "-")
