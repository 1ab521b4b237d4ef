"""A summary of columns, or a Table 1, as text and as the rows of a CSV file."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from splitfit.outputs import model_text
from splitfit_core.columns.coding import quoted
from splitfit_core.results.summary import (
    ColumnSummary,
    GroupedColumn,
    Statistics,
    Summary,
    TableOne,
)
from splitfit_core.text import aligned

_LEVELS_SHOWN = 6
_WITHHELD = "withheld"
_QUARTILES = "median [Q1, Q3]"


def sections(summary: Summary) -> list[str]:
    fit = summary.fit
    sites = f"{len(fit.site_names)} ({quoted(fit.site_names)})"
    totals = [("rows", str(fit.rows)), *model_text.filtered(fit), ("sites", sites)]
    if summary.by_group is None:
        rows = [(c.name, str(fit.rows - c.values), _contents(c)) for c in summary.columns]
        return [aligned([("column", "missing", "values"), *rows]), aligned(totals)]
    if steps := [f'"{name}" {step:g}' for name, step in _steps(summary.by_group).items()]:
        totals.append(("quartiles to within", ", ".join(steps)))
    return [aligned(_table_one(summary)), aligned(totals)]


def table_of(summary: Summary) -> tuple[Sequence[str], Sequence[Sequence[object]]]:
    """A Table 1 as it is shown, with a column for its steps. A plain summary has all its digits."""
    if summary.by_group is not None:
        steps, (heading, *lines) = _steps(summary.by_group), _table_one(summary, every_name=True)
        last = (steps.get(line[0]) if line[1] == _QUARTILES else None for line in lines)
        return [*heading, "step"], [[*line, step] for line, step in zip(lines, last, strict=True)]
    rows: list[Sequence[object]] = []
    for each in summary.columns:
        missing = summary.fit.rows - each.values
        rows.append((each.name, None, each.values, missing, each.mean, each.deviation))
        rows += [(each.name, level, n, None, None, None) for level, n in each.levels.items()]
    return ("column", "level", "rows", "missing", "mean", "deviation"), rows


def _steps(table: TableOne) -> dict[str, float]:
    return {name: each.step for name, each in table.columns.items() if each.step}


def _contents(column: ColumnSummary) -> str:
    if not column.levels:
        return f"mean {column.mean:.6g}, standard deviation {column.deviation:.6g}"
    commonest = sorted(column.levels.items(), key=lambda pair: -pair[1])
    shown = ", ".join(f"{quoted([level])} {rows}" for level, rows in commonest[:_LEVELS_SHOWN])
    others = column.values - sum(rows for _, rows in commonest[:_LEVELS_SHOWN])
    return f"{shown}, others {others}" if others else shown


def _table_one(summary: Summary, every_name: bool = False) -> list[list[str]]:
    table = summary.by_group
    assert table is not None
    rows = [
        ["column", "statistic", *(f"{table.by}={group}" for group in table.groups), "overall"],
        ["", "rows", *map(str, table.groups.values()), str(summary.fit.rows)],
    ]
    for name, column in table.columns.items():
        cells = [*column.groups.values(), column.overall]
        for place, (label, show) in enumerate(_lines(column)):
            shown = [_WITHHELD if cell is None else show(cell) for cell in cells]
            rows.append([name * (every_name or not place), label, *shown])
    return rows


def _lines(column: GroupedColumn) -> Iterator[tuple[str, Callable[[Statistics], str]]]:
    levels, cells = column.overall.levels, list(filter(None, column.groups.values()))
    for level in levels:
        yield f"{level}, n (%)", partial(_of_level, level)
    withheld = [level for level in levels if any(c.levels.get(level, 0) is None for c in cells)]
    if 0 < len(withheld) < len(levels):

        def together(cell: Statistics) -> str:
            others = (n or 0 for level, n in cell.levels.items() if level not in withheld)
            return _share(cell.values - sum(others), cell)

        label = " or ".join(withheld) if len(withheld) <= 3 else "those withheld"
        yield f"{label}, n (%)", together
    if not levels:
        decimals = _decimals(column.overall)
        yield "mean (SD)", lambda cell: _mean(cell, decimals)
        yield _QUARTILES, _quartiles
    if column.overall.missing:
        yield "missing", lambda cell: str(cell.missing)


def _of_level(level: str, cell: Statistics) -> str:
    return _share(cell.levels.get(level), cell)


def _share(rows: int | None, cell: Statistics) -> str:
    if not cell.values:
        return ""
    return _WITHHELD if rows is None else f"{rows} ({100 * rows / cell.values:.1f}%)"


def _decimals(overall: Statistics) -> int:
    """Enough for three digits of the SD."""
    exponent = int(f"{overall.sd or overall.mean or 1:.2e}".partition("e")[2])
    return max(2 - exponent, 1)


def _mean(cell: Statistics, decimals: int) -> str:
    if cell.mean is None:
        return ""
    return f"{cell.mean:.{decimals}f}" + ("" if cell.sd is None else f" ({cell.sd:.{decimals}f})")


def _quartiles(cell: Statistics) -> str:
    if cell.quartiles is None:
        return _WITHHELD if cell.values else ""
    first, median, third = cell.quartiles
    return f"{median:.12g} [{first:.12g}, {third:.12g}]"
