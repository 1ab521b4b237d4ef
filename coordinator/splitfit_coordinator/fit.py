"""One fit from set-up to result, as a state machine: a sum in, the next requests out.

It does no I/O and reads no clock, so its checkpoint is the struct itself.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from msgspec import Struct, field
from msgspec.structs import replace

from splitfit_coordinator.linear.outcome import Outcome, model_of
from splitfit_coordinator.methods import caveats, table
from splitfit_coordinator.methods.admm import plan
from splitfit_coordinator.setup import bases, cells, design, formula_cells, means, moments, shares
from splitfit_coordinator.setup.agreement import agree
from splitfit_coordinator.setup.guards import Guards
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding, Description
from splitfit_core.columns.guarding import without_verdicts
from splitfit_core.job.rounds import Answer, Envelope, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.penalties.from_options import check_names
from splitfit_core.results.model import ModelResult, Progress
from splitfit_core.results.result import Result


class Fit(Struct):
    spec: FitSpec
    sites: tuple[str, ...]
    round: int
    """The latest that has been numbered."""
    queries: dict[int, Query] = field(default_factory=dict, name="asks")
    """The rounds that are open. No site is in two of them."""
    method: "table.State | None" = None
    """None while the exact moments are being summed."""
    history: list[Progress] = []
    answered: dict[str, int] = {}
    """Each site's last round, once some rounds have been for a few sites only."""
    revision: int = 0
    """The lowest of the sites'. None is asked for what it does not know."""
    without_scores: dict[str, int] = {}
    """The sites that keep back the histograms of held-out scores, and each one's limit on cells."""
    withheld: tuple[str, ...] = ()
    """Warnings of what the sites' policies keep out of the job."""
    guards: Guards | None = None
    held_up: Query | None = None
    """What is to be asked once the guards' open round has passed it."""
    gaps: bases.Gaps | None = None

    @staticmethod
    def begin(
        spec: FitSpec, descriptions: Mapping[str, Description], round: int = 1, start: bytes = b""
    ) -> "Fit":
        """`round` is the one that collected the descriptions. `start` is a network's weights."""
        revision = min(site.revision for site in descriptions.values())
        fit = Fit(spec, tuple(sorted(descriptions)), round, revision=revision)
        fit.guards = Guards.of(spec, cells.limit_of(descriptions), descriptions.values())
        if not table.HALVES[spec.method].standardised:
            fit._start(spec, descriptions)
            if spec.start:
                cast(Any, fit.method).start_from(start)
            return fit
        fit.spec = plan.within_policies(spec, descriptions)
        fit.without_scores = {
            site: each.min_level_rows
            for site, each in sorted(descriptions.items())
            if each.withholds_scores
        }
        coding = agree(spec, descriptions, withholding=True)
        check_names(spec, coding)
        first = fit._measuring(coding)
        fit._open(
            [cells.query(spec, first, descriptions) if cells.limit_of(descriptions) else first]
        )
        return fit

    @property
    def stateless(self) -> bool:
        """Sites keep nothing between rounds, so the fit can use a sum that lacks some of them."""
        return table.HALVES[self.spec.method].stateless

    @property
    def outlasts_sites(self) -> bool:
        """What it has reached is kept when a site is lost, or loses its state."""
        if self.stateless:
            return True
        able = table.HALVES[self.spec.method].outlasts_sites and self.spec.min_sites is not None
        return able and bool(self.history)

    def abandon_round(self) -> None:
        """Sites may have answered the open round, but there is no sum."""
        if self.stateless:
            cast(Any, self.method).charge(self.queries[self.round])

    def go_on(self, descriptions: Mapping[str, Description], after: int) -> None:
        """With these sites, which have described themselves anew in round `after`."""
        if table.HALVES[self.spec.method].outlasts_sites:
            self.sites, [asked] = tuple(sorted(descriptions)), self.queries.values()
            self.queries = {after: cast(Any, self.method).go_on(descriptions, asked, after + 1)}
        queries, self.queries, self.round = list(self.queries.values()), {}, after
        self._open(queries)

    def advance(
        self, sums: Arrays, round: int, envelopes: Sequence[Envelope] = ()
    ) -> Result | None:
        asked, method = self.queries.pop(round), self.method
        if self.answered:
            self.answered |= dict.fromkeys(asked.sites or self.sites, round)
        if self.guards is not None:
            held_up, self.held_up = self.held_up, None
            asked = held_up or replace(asked, arrays=without_verdicts(asked.arrays))
            if held_up is not None and not self.guards.hear(held_up, sums):
                self._open([held_up])
                return None
        if asked.step == "cells":
            coding, self.withheld = formula_cells.cleared(self.spec, asked.coding, sums)
            settled = not sums["waiting"] and coding.width == asked.coding.width
            settled &= coding.classes == asked.coding.classes
            asked = self._measuring(coding)
            if not (settled and all(each.name in sums for each in asked.reply.fields)):
                self._open([asked])
                return None
            if self.guards is not None:
                # A site that had doubts of a row would be waiting.
                self.guards.passed = coding.digest
        if asked.step == "means":
            coding = means.filled(asked.coding, sums)
            if "basis_sums" not in sums:
                self._open([self._once_filled(coding)])
                return None
            self.gaps = bases.Gaps.of(coding, sums)
        if asked.step in ("means", *bases.STEPS):
            found = bases.advance(asked, sums, self.gaps, same_sites=True)
            self._open([found if isinstance(found, Query) else self._once_filled(found)])
            return None
        if method is None:
            problem = moments.standardise(self.spec, asked.coding, len(self.sites), sums)
            problem = replace(problem, revision=self.revision, without_scores=self.without_scores)
            shares.refuse_withheld(problem)
            merged = bool(sums["rows_unnamed"] % 1)
            self.withheld += tuple(cells.warnings(problem.coding, problem.withheld, merged))
            self.withheld += tuple(design.warnings(self.spec, problem.coding))
            self._start(plan.with_errors(problem), self.sites)
            return None
        progress, outcome = method.advance(Answer(asked, sums, round, self.sites, tuple(envelopes)))
        # Open rounds end in any order, and the history must not.
        if progress is not None and not (self.history and self.history[-1].round == self.round):
            self.history.append(replace(progress, round=self.round))
        if isinstance(outcome, Outcome):
            model = model_of(outcome, self.sites, self.history).with_warnings(*self.withheld)
            return caveats.added(model, outcome)
        if isinstance(outcome, ModelResult):
            outcome = caveats.added(outcome)
        if isinstance(outcome, Result):
            outcome = outcome.with_warnings(*self.withheld) if self.withheld else outcome
            return replace(outcome, history=tuple(self.history))
        self._open([outcome] if isinstance(outcome, Query) else outcome)
        return None

    def _measuring(self, coding: Coding) -> Query:
        fills = self.spec.missing == "mean" and coding.number_columns
        return means.query_with_centres(self.spec, coding) if fills else self._once_filled(coding)

    def _once_filled(self, coding: Coding) -> Query:
        return bases.query(coding) or moments.query(self.spec, coding, self.revision)

    def _start(self, *known: object) -> None:
        method: table.State = table.struct_for(self.spec).begin(*known)
        self.method = method
        self._open([method.first_query()])

    def _open(self, queries: Sequence[Query]) -> None:
        if not self.answered and any(query.sites for query in queries):
            self.answered = dict.fromkeys(self.sites, self.round)
        for query in queries:
            self.round += 1
            self.queries[self.round] = query
            if self.guards is not None:
                self.held_up = query if self.guards.holds_up(query) else None
                self.queries[self.round] = self.guards.asking(query)
