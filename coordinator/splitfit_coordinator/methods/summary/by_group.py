"""The coordinator's half of `splitfit describe --by`. It follows the plain summary.

Each column has places: its levels and then any other, or for numbers 0, 1 and any other.
"""

import math
from collections.abc import Iterator
from itertools import accumulate, compress, pairwise

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.methods.summary import suppression
from splitfit_coordinator.methods.summary.quartiles import Quartiles
from splitfit_coordinator.setup.cells import counts_field
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.coding import Coding, Feature, folded, quoted
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.sums import Field, Layout, fixed512
from splitfit_core.results.summary import (
    ColumnSummary,
    GroupedColumn,
    Statistics,
    Summary,
    TableOne,
)

MOST_GROUPS = 100
_RULE = 'a site\'s rule "min_level_rows"'
_ROWS_A_QUARTER = 4
"""Quartiles need this many times the limit, so that none is among the few most extreme rows."""


class Grouping(Struct):
    summary: Summary
    coding: Coding
    """The groups' column comes first, and then those of `columns`."""
    columns: tuple[ColumnSummary, ...]
    groups: dict[str, int]
    limit: int
    arrays: Arrays
    """Every query has these: each row's group, and where a column's unnamed levels count."""
    known: Arrays = {}
    """The sums so far, and what was opened."""
    quartiles: Quartiles | None = None

    @staticmethod
    def begin(by: str, summary: Summary, coding: Coding, limit: int) -> "Grouping":
        alike = [each for each in summary.columns if folded(each.name) == folded(by)]
        grouped = next((each for each in alike if each.name == by), alike[0] if alike else None)
        if grouped is None or not grouped.levels:
            why = " ".join(each for each in summary.fit.warnings if f'"{by}"' in each)
            advice = "It takes a few groups; for a range of numbers, use --where."
            fault = f'the sites offer no levels of "{by}" for --by.'
            raise InputError(f"{fault} {advice} {why}".strip())
        if len(grouped.levels) > MOST_GROUPS:
            raise InputError(
                f'"{by}" has {len(grouped.levels):,} levels, and --by takes at most {MOST_GROUPS}.'
            )
        groups, places, warnings = _groups(grouped, summary.fit.rows, limit)
        columns = tuple(each for each in summary.columns if each is not grouped)
        features = tuple(Feature(each.name, tuple(each.levels)) for each in (grouped, *columns))
        others = [len(each.levels) * bool(_others(each)) for each in columns]
        arrays = {"group_of": np.array(places, float), "others": np.array(others, float)}
        summary, coding = summary.with_warnings(*warnings), replace(coding, features=features)
        return Grouping(summary, coding, columns, groups, limit, arrays)

    def first_query(self) -> Query:
        columns, groups = len(self.columns), len(self.groups)
        return self._query(
            "table_cells",
            {},
            counts_field("enough", self._spans[-1].stop if columns else 0, groups),
            *(counts_field(name, columns, groups) for name in ("present", "varied")),
            *(counts_field(name, columns) for name in ("not_flags", "not_whole", "objections")),
        )

    def advance(self, answer: Answer) -> Query | Summary:
        step, sums = answer.asked.step, answer.sums
        if step == "table_cells":
            self.known = {name: each > 0 for name, each in sums.items()}
            self.known["opened"] = self._open_groups()
            asked = self._cells_to_ask_of()
            if not asked.any():
                return self._sums_query(np.ones(len(self.columns), bool))
            field = counts_field("occupied", len(self.columns))
            return self._query("table_gaps", {"cells": asked}, field)
        if step == "table_gaps":
            asked = answer.asked.arrays["cells"]
            untested = np.array([not asked[span].any() for span in self._spans])
            return self._sums_query((sums["occupied"] > 0) | untested)
        if step == "table_sums":
            self._take_sums(sums)
        elif self.quartiles is not None:
            self.quartiles.advance(sums["below"])
        if self.quartiles is not None and not self.quartiles.search.done:
            edges = self.quartiles.search.edges()
            return self._query("table_ranks", {"edges": edges}, counts_field("below", *edges.shape))
        return self._result(answer.round)

    @property
    def _spans(self) -> list[slice]:
        ends = accumulate(((len(each.levels) or 2) + 1 for each in self.columns), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    def _query(self, step: str, arrays: Arrays, *fields: Field) -> Query:
        more = {name: np.asarray(each, float) for name, each in arrays.items()}
        return Query(step, self.coding, self.arrays | more, Layout(fields))

    def _totals(self, column: int) -> dict[str, int]:
        """The rows at each place of a column that is counted, as levels and flags are."""
        each = self.columns[column]
        if each.levels:
            return each.levels | {_unused("other", each.levels): _others(each)}
        if each.mean is None or self.known["not_flags"][column]:
            return {}
        ones = round(each.mean * each.values)
        return {"0": each.values - ones, "1": ones, "": 0}

    def _counted(self) -> Iterator[tuple[int, slice, suppression.Levels]]:
        for column, span in enumerate(self._spans):
            if totals := self._totals(column):
                present, opened = self.known["present"][column], self.known["opened"][column]
                counts = np.array(list(totals.values()), float)
                enough = self.known["enough"][span]
                yield column, span, suppression.Levels(enough, counts, present, opened)

    def _open_groups(self) -> Array:
        sizes, opened = np.array(list(self.groups.values())), np.zeros_like(self.known["present"])
        for column, span in enumerate(self._spans):
            counted = np.asarray(self.known["enough"][span].any(axis=0))
            safe = counted if self._totals(column) else self.known["varied"][column]
            if not self.known["objections"][column]:
                opened[column] = suppression.open_groups(safe, self.known["present"][column], sizes)
        return opened

    def _cells_to_ask_of(self) -> Array:
        asked = np.zeros_like(self.known["enough"])
        for _, span, levels in self._counted():
            if levels.may_ask_if_empty(self.limit):
                asked[span] = levels.doubtful()
        return asked

    def _sums_query(self, occupied: Array) -> Query:
        """`occupied` is false for a column whose doubtful cells are all empty."""
        opened, cells = self.known["opened"], np.zeros_like(self.known["enough"])
        for column, span, levels in self._counted():
            cells[span] = ~(levels.withheld() & occupied[column])[:, None] & opened[column]
        self.known["cells"] = cells
        numbers = np.array([not self._totals(column) for column in range(len(opened))], bool)
        return self._query(
            "table_sums",
            {"cells": cells, "opened": opened, "summed": opened & numbers[:, None]},
            counts_field("counts", *cells.shape),
            counts_field("values", *opened.shape),
            *(fixed512(name, *opened.shape, exact=True) for name in ("sums", "squares")),
        )

    def _take_sums(self, sums: Arrays) -> None:
        """Values, means and deviations get one more group, of all rows."""
        rows, means, deviations = np.zeros((3, len(self.columns), len(self.groups) + 1))
        rows[:, :-1] = sums["values"]
        for column, group in np.argwhere(sums["values"]):
            count = int(rows[column, group])
            mean = sums["sums"][column, group] / count
            variance = max(float(sums["squares"][column, group] / count - mean**2), 0.0)
            means[column, group], deviations[column, group] = mean, math.sqrt(variance)
        for column, each in enumerate(self.columns):
            rows[column, -1] = each.values
            means[column, -1], deviations[column, -1] = each.mean or 0, each.deviation or 0
        self.known |= {"counts": sums["counts"], "values": rows}
        self.known |= {"means": means, "deviations": deviations}
        numbers = np.array([not self._totals(column) for column in range(len(rows))], bool)
        ample = rows >= (_ROWS_A_QUARTER * self.limit if self.limit > 1 else 1)
        if numbers.any():
            sought, whole = rows * ample * numbers[:, None], 1.0 - self.known["not_whole"]
            self.quartiles = Quartiles.begin(sought, means, deviations, whole)

    def _result(self, rounds: int) -> Summary:
        columns = {each.name: self._column(place) for place, each in enumerate(self.columns)}
        table = TableOne(self.coding.features[0].name, self.groups, columns)
        report = replace(self.summary.fit, rounds=rounds)
        summary = replace(self.summary, by_group=table, fit=report)
        return summary.with_warnings(*_warnings(columns, self.limit))

    def _column(self, column: int) -> GroupedColumn:
        opened, totals = self.known["opened"][column], self._totals(column)
        span, groups = self._spans[column], dict[str, Statistics | None]()
        for group, (name, rows) in enumerate(self.groups.items()):
            counts = zip(
                *(self.known[key][span, group] for key in ("counts", "cells")), strict=True
            )
            shown = [int(count) if is_open else None for count, is_open in counts]
            groups[name] = self._statistics(column, group, rows, shown) if opened[group] else None
        overall = self._statistics(column, -1, self.summary.fit.rows, list(totals.values()))
        step = None
        if self.quartiles is not None and overall.quartiles is not None:
            step = float(f"{self.quartiles.steps()[column]:.0e}")
        return GroupedColumn(overall, groups, step)

    def _statistics(
        self, column: int, group: int, rows: int, counts: list[int | None]
    ) -> Statistics:
        values = int(self.known["values"][column, group])
        found = Statistics(values, rows - values)
        if not values:
            return found
        if totals := self._totals(column):
            levels = dict(compress(zip(totals, counts, strict=True), totals.values()))
            shares = {name: None if n is None else 100 * n / values for name, n in levels.items()}
            found = replace(found, levels=levels, percentages=shares)
            if self.columns[column].levels or None in counts:
                return found
            mean = (counts[1] or 0) / values
            deviation = math.sqrt(mean * (1 - mean))
        else:
            mean, deviation = (float(self.known[k][column, group]) for k in ("means", "deviations"))
        sd = deviation * math.sqrt(values / (values - 1)) if values > 1 else None
        quartiles = self.quartiles.of(column, group) if self.quartiles else None
        return replace(found, mean=mean, sd=sd, quartiles=quartiles)


def _others(column: ColumnSummary) -> int:
    return column.values - sum(column.levels.values()) if column.levels else 0


def _unused(word: str, names: dict[str, int]) -> str:
    name = f"({word})"
    return _unused(name, names) if name in names else name


def _groups(
    column: ColumnSummary, rows: int, limit: int
) -> tuple[dict[str, int], list[int], list[str]]:
    """Each one's rows; the group of each level, of any other and of a gap; and any warning."""
    groups, warnings = dict(column.levels), []
    places, first = list(range(len(groups))), next(iter(groups))
    for word, count in (("other", _others(column)), ("missing", rows - column.values)):
        places.append(len(groups) if count >= limit else 0)
        if count >= limit:
            groups[_unused(word, groups)] = count
        elif count:
            # In no group, they would be the plain summary less all the groups.
            groups[first] += count
            warnings.append(
                f'By {_RULE}, under {limit} rows with no value of "{column.name}" are counted in '
                f"the group {quoted([first])}."
            )
    return groups, places, warnings


def _warnings(columns: dict[str, GroupedColumn], limit: int) -> Iterator[str]:
    cells = {name: list(filter(None, each.groups.values())) for name, each in columns.items()}
    by_level = [name for name in cells if any(None in cell.levels.values() for cell in cells[name])]
    if by_level:
        yield (
            f"By {_RULE}, some levels of {quoted(by_level)} are withheld in every group: no site "
            f"has {limit} rows in one of their cells, or they would give such a cell away."
        )
    if by_group := [name for name, each in columns.items() if None in each.groups.values()]:
        yield (
            f"By {_RULE}, some groups are withheld in {quoted(by_group)}: they have too few rows "
            "or different values at any one site, or would give such a group away. Leave a small "
            "group out with --where, and name a column of a few codes in --categorical."
        )
    lacking = (
        name
        for name, each in columns.items()
        for cell in (each.overall, *cells[name])
        if cell.values and not cell.levels and cell.quartiles is None
    )
    if few := list(dict.fromkeys(lacking)):
        least = _ROWS_A_QUARTER * limit
        yield f"By {_RULE}, quartiles of under {least} values are withheld in {quoted(few)}."
