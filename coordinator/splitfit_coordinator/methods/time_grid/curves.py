"""The coordinator's half of `splitfit survival`: steps that hold enough rows, and their counts."""

from collections.abc import Iterator, Mapping

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.linear.left_out import LeftOut
from splitfit_coordinator.methods.summary.by_group import MOST_GROUPS
from splitfit_coordinator.methods.time_grid import kaplan_meier
from splitfit_coordinator.methods.time_grid.search import BRIEF_STAYS, Search, shared_steps
from splitfit_coordinator.setup import cells, events
from splitfit_coordinator.setup.agreement import agree
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.clearance import Clearance
from splitfit_core.columns.coding import Description, quoted
from splitfit_core.columns.events import exposure
from splitfit_core.columns.time_grid import CENSORED, ENTRIES, EVENTS, SPAN, Keys, as_keys
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout
from splitfit_core.results.base import RowsReport
from splitfit_core.results.survival import Survival

_RULE = 'a site\'s rule "min_level_rows"'


class Curves(Struct, tag=True):
    spec: FitSpec
    search: Search
    rows: int = 0
    rows_left_out: int = 0
    left_out: LeftOut = LeftOut()
    recoded: bool = False
    """Whether rows with a level that no site named are in the first group."""

    @staticmethod
    def begin(spec: FitSpec, descriptions: Mapping[str, Description]) -> "Curves":
        coding = agree(spec, descriptions)
        if (limit := cells.limit_of(descriptions)) > 1:
            coding = replace(coding, clearance=Clearance(limit))
        groups = len(coding.features[0].levels) if spec.by else 1
        if groups > MOST_GROUPS:
            raise InputError(
                f'"{spec.by}" has {groups:,} levels, and --by takes at most {MOST_GROUPS}.'
            )
        kinds = (EVENTS, CENSORED, *[ENTRIES] * bool(spec.entry))
        return Curves(spec, Search.of(spec, coding, kinds, groups, len(descriptions)))

    def first_query(self) -> Query:
        spec, coding = self.spec, self.search.coding
        # The exact number of events is not asked for: less the curves', it could be a small one.
        fields = (
            *(cells.counts_field(name) for name in ("rows", "rows_left_out")),
            cells.counts_field("recoded", 1),
            *LeftOut.fields_for(spec, coding),
            *(each for each in events.fields(spec, coding) if each.name == "event_cells"),
        )
        return Query("curve_rows", coding, {}, Layout(fields))

    def advance(self, answer: Answer) -> tuple[None, Query | Survival]:
        if answer.asked.step == "curve_rows":
            self._note_rows(answer.sums)
            return None, self.search.first_query()
        if answer.asked.step == "curve_steps":
            return None, self._result(answer)
        return None, self.search.advance(answer) or self._counting()

    def _note_rows(self, sums: Arrays) -> None:
        spec, coding = self.spec, self.search.coding
        self.rows, self.rows_left_out = int(sums["rows"]), int(sums["rows_left_out"])
        self.left_out, self.recoded = LeftOut.summed(spec, coding, sums), bool(sums["recoded"][0])
        counts = sums["event_cells"].tolist()
        if reason := exposure(spec.event, coding, counts, self.rows, self.search.limit):
            raise cells.refusal(reason)

    def _counting(self) -> Query:
        search, spec = self.search, self.spec
        if not len(search.found[EVENTS]):
            if search.limit > 1:
                raise cells.refusal(f"no group has {search.limit} events")
            raise InputError(
                f'there are no events: "{spec.event}" is {quoted(search.coding.positive)} in no '
                "complete row; if another value means the event, give --positive."
            )
        steps = {kind: spans[:, 0] for kind, spans in search.found.items()}
        if search.merged:
            steps = _merged(search)
        flags = ("recounted", *["brief_stays"] * bool(spec.entry))
        fields = [cells.counts_field(kind, len(keys)) for kind, keys in steps.items()]
        fields += [cells.counts_field(name, 1) for name in flags]
        return Query("curve_steps", search.coding, steps, Layout(tuple(fields)))

    def _result(self, answer: Answer) -> Survival:
        spec, search = self.spec, self.search
        assert spec.time_step is not None
        names = search.coding.features[0].levels if spec.by else (None,)
        groups = dict(zip(names, _by_group(answer, search), strict=True))
        shown = {name: each for name, each in groups.items() if each.at_risk.any()}
        test, expected = kaplan_meier.log_rank(list(shown.values()))
        curves = tuple(
            kaplan_meier.curve(name, counts, spec.time_step, float(share) if test else None)
            for (name, counts), share in zip(shown.items(), expected, strict=True)
        )
        warnings = [
            *self._warnings(answer.sums, [name or "" for name in groups if name not in shown])
        ]
        if spec.by and test is None:
            warnings.append("There is no log-rank test, as no two groups are at risk at any event.")
        report = RowsReport(
            rows=self.rows,
            rows_left_out=self.rows_left_out,
            left_out_by=self.left_out.by_column,
            left_out_withheld=self.left_out.withheld,
            where=str(spec.where) if spec.where else None,
            rows_filtered_out=self.left_out.filtered,
            rounds=answer.round,
            site_names=answer.sites,
            warnings=tuple(warnings),
        )
        return Survival(
            target=spec.target,
            event=spec.event,
            entry=spec.entry or None,
            by=spec.by or None,
            time_step=spec.time_step,
            merged=search.merged,
            curves=curves,
            log_rank=test,
            fit=report,
        )

    def _warnings(self, sums: Arrays, withheld: list[str]) -> Iterator[str]:
        spec, limit = self.spec, self.search.limit
        yield from self.left_out.warnings(self.rows, self.rows_left_out)
        if self.recoded:
            first = quoted(self.search.coding.features[0].levels[:1])
            yield f'Rows with a level of "{spec.by}" that {_RULE} withholds are counted as {first}.'
        if self.search.merged:
            yield (
                f"Steps of time were merged, by {_RULE}, so that no count is under {limit}. A row "
                "counts at the next time that the table has for its kind, or else at the last, "
                "so a median may be late."
            )
        if withheld:
            yield (
                f"Withheld by {_RULE}, for lack of {limit} events or {limit} censored rows: the "
                f"curve of {quoted(withheld)}."
            )
        if sums["recounted"].any():
            yield (
                f"By {_RULE}, a group that has under {limit} events counts them as censored, and "
                f"one with under {limit} censored rows counts them as events."
            )
        if spec.entry and sums["brief_stays"].any():
            yield BRIEF_STAYS


def _merged(search: Search) -> Arrays:
    """Events share one grid, which keeps the log-rank test fair to a small group.

    Censored rows are often far apart, so each group merges them further by itself, and they stay at
    risk a little longer. Entries move the other way, so that every row enters before it leaves.
    """
    of_events = shared_steps([search.spans(EVENTS, group) for group in range(search.groups)])
    grid = as_keys(max(of_events, key=len))
    steps: dict[str, list[Keys]] = {kind: [] for kind in search.kinds}
    for group, ends in enumerate(of_events):
        own = {EVENTS: as_keys(ends), CENSORED: _ends_on(grid, search.spans(CENSORED, group))}
        if ENTRIES in steps and (lasts := [each[-1] for each in own.values() if len(each)]):
            later = search.spans(ENTRIES, group)[1:, 0] % SPAN
            own[ENTRIES] = np.append(0, later[later <= min(lasts)])
        for kind, keys in own.items():
            steps[kind].append(keys + SPAN * group)
    return {kind: np.concatenate(parts).astype(float) for kind, parts in steps.items()}


def _ends_on(grid: Keys, spans: Keys) -> Keys:
    """Of steps that each hold one of the spans whole, and end on the grid as far as it reaches."""
    ends: list[int] = []
    for first, last in ((spans - [0, 1]) % SPAN).tolist():
        if not ends or first > ends[-1]:
            ends.append(grid[np.searchsorted(grid, last)] if last <= grid[-1] else last)
    return as_keys(ends)


def _by_group(answer: Answer, search: Search) -> Iterator[kaplan_meier.Counts]:
    keys = {kind: as_keys(answer.asked.arrays[kind]) for kind in search.kinds}
    steps = np.unique(np.concatenate(list(keys.values())) % SPAN)

    def spread(kind: str, group: int) -> Array:
        own = keys[kind] // SPAN == group
        places = np.searchsorted(steps, keys[kind][own] % SPAN)
        return np.bincount(places, answer.sums[kind][own], len(steps)).astype(float)

    for group in range(search.groups):
        entries = spread(ENTRIES, group) if ENTRIES in keys else None
        yield kaplan_meier.Counts(steps, spread(EVENTS, group), spread(CENSORED, group), entries)
