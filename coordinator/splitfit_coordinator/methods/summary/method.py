"""The coordinator's half of `splitfit describe`: the shared columns, and sums over them."""

import math
from collections.abc import Mapping
from fractions import Fraction
from itertools import compress

from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.methods.summary.by_group import Grouping
from splitfit_coordinator.setup import cells
from splitfit_coordinator.setup.agreement import agree
from splitfit_core.arrays import Arrays
from splitfit_core.columns.clearance import Clearance
from splitfit_core.columns.coding import Coding, Description, Feature, folded, quoted
from splitfit_core.columns.formulas import SITE
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, fixed512
from splitfit_core.results.summary import ColumnSummary, Summary, SummaryReport

_RULE = 'a site\'s rule "min_level_rows"'
_BY_SITE = "only sums over sites are opened, so each site must describe its own file"


class Summarising(Struct, tag=True):
    coding: Coding
    warnings: tuple[str, ...]
    """Why each other column is left out."""
    limit: int = 1
    """The fewest rows that a cell may have, by the strictest policy that is known."""
    by: str = ""
    where: str | None = None
    grouping: Grouping | None = None

    @staticmethod
    def begin(spec: FitSpec, descriptions: Mapping[str, Description]) -> "Summarising":
        sites = sorted(descriptions)
        held: dict[str, dict[str, list[Feature]]] = {}
        unusable: dict[str, list[str]] = {}
        for site in sites:
            for feature in descriptions[site].features:
                held.setdefault(folded(feature.name), {}).setdefault(site, []).append(feature)
            for name in descriptions[site].dropped:
                unusable.setdefault(name, []).append(site)
        limit = max(site.min_level_rows for site in descriptions.values())
        rules = ' The rules "min_rows" and "min_level_rows" can withhold a column.' * (limit > 1)
        warnings = [
            f'Left out: column "{name}" is unusable or withheld at {quoted(where)}; `splitfit '
            f"inspect` there shows any fault.{rules}"
            for name, where in unusable.items()
        ]
        explained = set(map(folded, unusable))
        known = {*held, *explained, *map(folded, spec.drop)}
        if spec.by and folded(spec.by) not in known:
            advice = _BY_SITE if folded(spec.by) == SITE else "name one column that all sites have"
            raise InputError(f"no site offers {quoted([spec.by])} for --by; {advice}.")
        if absent := [name for name in spec.features if folded(name) not in known]:
            raise InputError(f"no site offers {quoted(absent)} for --features.")
        features: list[Feature] = []
        # One column at a time, so that a column on which sites differ costs only itself.
        for key, by_site in held.items():
            offers = {
                site: replace(descriptions[site], features=tuple(by_site.get(site, ())))
                for site in sites
            }
            try:
                features += agree(replace(spec, features=()), offers).features
            except InputError as error:
                warnings += [f"Left out: {error}"] * (key not in explained)
        clearance = Clearance(limit) if cells.limit_of(descriptions) else None
        coding = Coding(tuple(features), clearance=clearance)
        where = None if spec.where is None else str(spec.where)
        return Summarising(coding, tuple(warnings), limit, spec.by, where)

    def first_query(self) -> Query:
        numbers = len(self.coding.number_columns)
        if self.coding.clearance is None or not numbers:
            return self._sums_query()
        spreads = cells.spreads_field("spreads", numbers)
        thirds = cells.counts_field("third_values", numbers)
        return Query("summary_cells", self.coding, {}, Layout((spreads, thirds)))

    def advance(self, answer: Answer) -> tuple[None, Query | Summary]:
        sums = answer.sums
        if self.grouping is not None:
            return None, self.grouping.advance(answer)
        if answer.asked.step == "summary_cells":
            self._withhold_rare_numbers(sums)
            return None, self._sums_query()
        counts, moments = iter(sums["counts"]), zip(sums["sums"], sums["squares"], strict=True)
        columns, warnings = [], list(self.warnings)
        for feature, values in zip(self.coding.features, map(int, sums["values"]), strict=True):
            if feature.levels:
                levels = {level: int(next(counts)) for level in feature.levels}
                column, notes = _of_levels(feature.name, values, levels, self.limit)
            else:
                column, notes = _of_numbers(feature.name, values, *next(moments))
            columns += column
            warnings += notes
        report = SummaryReport(int(sums["rows"]), answer.round, answer.sites, tuple(warnings))
        if self.where is not None:
            report = replace(report, where=self.where, rows_filtered_out=int(sums["filtered_out"]))
        summary = Summary(columns=tuple(columns), fit=report)
        if not self.by:
            return None, summary
        self.grouping = Grouping.begin(self.by, summary, self.coding, self.limit)
        return None, self.grouping.first_query()

    def _withhold_rare_numbers(self, sums: Arrays) -> None:
        thirds = sums["third_values"]
        flags = cells.is_rare(sums["spreads"], self.limit) | (thirds > 0) & (thirds < self.limit)
        rare = list(compress(self.coding.number_columns, flags))
        features = tuple(each for each in self.coding.features if each.name not in rare)
        self.coding = replace(self.coding, features=features)
        self.warnings += tuple(map(_too_few_differ, rare))

    def _sums_query(self) -> Query:
        features, numbers = self.coding.features, len(self.coding.number_columns)
        fields = (
            fixed512("rows"),
            fixed512("values", len(features)),
            fixed512("counts", sum(len(feature.levels) for feature in features)),
            fixed512("sums", numbers, exact=True),
            fixed512("squares", numbers, exact=True),
            *[fixed512("filtered_out")] * (self.where is not None),
        )
        return Query("summary", self.coding, {}, Layout(fields))


_Shown = tuple[list[ColumnSummary], list[str]]
"""A column's summary unless it is withheld, and any warning."""


def _of_numbers(name: str, values: int, total: Fraction, squares: Fraction) -> _Shown:
    # A site that withholds a column on its own counts makes its sum of squares negative.
    if squares < -1:
        return [], [_too_few_differ(name, " at that site")]
    mean = total / values
    deviation = math.sqrt(max(float(squares / values - mean**2), 0.0))
    return [ColumnSummary(name, values, float(mean), deviation)], []


def _of_levels(name: str, values: int, levels: dict[str, int], limit: int) -> _Shown:
    if limit > 1:
        levels = {level: rows for level, rows in levels.items() if rows >= limit}
    others = values - sum(levels.values())
    if not 0 < others < limit:
        return [ColumnSummary(name, values, levels=levels)], []
    if len(levels) < 2:
        return [], [_too_few_differ(name)]
    # Counted nowhere, they would be the values less the levels. A fit codes them the same way.
    first = next(iter(levels))
    return [ColumnSummary(name, values, levels=levels | {first: levels[first] + others})], [
        f'Under {limit} rows with a level of "{name}" that {_RULE} withholds are counted as '
        f"{quoted([first])}."
    ]


def _too_few_differ(name: str, where: str = "") -> str:
    return f'Left out: column "{name}", by {_RULE}, as too few rows{where} differ from the rest.'
