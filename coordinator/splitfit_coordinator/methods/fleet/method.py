"""The order of a fleet's sweeps: counts, means, bases and products, and then pulls."""

from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.methods.fleet import columns, least_squares, products
from splitfit_coordinator.methods.fleet.newton import MOST_SWEEPS, Newton
from splitfit_coordinator.methods.fleet.standing import Standing, unheard
from splitfit_coordinator.setup import bases, cells, design, formula_cells, means
from splitfit_coordinator.setup.guards import Guards
from splitfit_core.columns.coding import Coding
from splitfit_core.fleet.sweeps import FEWEST_DEVICES, Plan, Tally
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout
from splitfit_core.penalties.from_options import check_names
from splitfit_core.results.model import Progress

_MOST_GATHERINGS = 3
"""Sweeps that a squared loss's sum stays open for, to take in the slower devices."""


class Fleet(Struct, tag=True):
    spec: FitSpec
    set_up: Query
    """The latest query of the set-up."""
    warnings: tuple[str, ...] = ()
    newton: Newton | None = None
    gatherings: int = 0
    standing: Standing | None = None
    awaits_all: bool = False
    guards: Guards | None = None

    @staticmethod
    def begin(spec: FitSpec, described: columns.Described) -> "Fleet":
        coding, warnings = columns.agreed(spec, described)
        check_names(spec, coding)
        warnings += tuple(design.warnings(spec, coding))
        counting = _counting(spec, coding, described)
        awaits_all = columns.could_miss_a_class(coding, described, spec.coverage)
        guards = Guards.of(spec, columns.cell_limit(described), (each for each, _ in described))
        first = counting or _measuring(spec, coding)
        return Fleet(spec, first, warnings, awaits_all=awaits_all, guards=guards)

    @property
    def plan(self) -> Plan:
        pulls, gathers = tuple(each.name for each in self.set_up.reply.fields), self.gatherings > 0
        plan = self.newton.plan if self.newton else Plan(self.set_up, pulls, not gathers, gathers)
        if self.guards is not None and plan.query is not None:
            query = self.guards.asking(plan.query)
            fields = tuple(each.name for each in query.reply.fields)
            plan = Plan(query, fields) if self._held_up else replace(plan, query=query)
        return replace(plan, awaits_all=True) if self.awaits_all else plan

    @property
    def _held_up(self) -> bool:
        return self.guards is not None and not self.newton and self.guards.holds_up(self.set_up)

    def advance(self, tally: Tally) -> Progress:
        spec, asked = self.spec, self.set_up
        step = "pull" if self.newton else asked.step
        progress = Progress(round=tally.sweep, step=step, primal_residual=0.0, dual_residual=0.0)
        if self.guards is not None and self._held_up:
            progress = replace(progress, step=self.guards.asking(asked).step)
            self.guards.hear(asked, tally.sums)
        elif self.newton is not None and tally.overflowed:
            self.newton.back_off()
        elif self.newton is not None:
            progress, standing = self.newton.advance(tally)
            self.standing = standing or self.standing
        elif step == "cells":
            coding, withheld = formula_cells.cleared(spec, asked.coding, tally.sums)
            self.set_up, self.warnings = _measuring(spec, coding), (*self.warnings, *withheld)
        elif step == "means":
            self.set_up = _once_filled(spec, means.filled(asked.coding, tally.sums))
        elif step in bases.STEPS:
            found = bases.advance(asked, tally.sums)
            self.set_up = found if isinstance(found, Query) else _once_filled(spec, found)
        elif LOSSES[spec.loss].quadratic:
            return self._gather(tally, progress)
        else:
            summed = products.Products.of(spec, asked.coding, tally)
            self.newton = Newton.begin(summed, frozenset(tally.census.counted))
            first = Outcome(summed.problem, self.newton.z, "deadline")
            self.standing = Standing.exact(first, tally.census)
        standing = self.standing
        if standing and not standing.ended and tally.sweep >= (spec.max_rounds or MOST_SWEEPS):
            self.standing = replace(
                standing, outcome=replace(standing.outcome, status="max_rounds")
            )
        return progress

    def _gather(self, tally: Tally, progress: Progress) -> Progress:
        census = tally.census
        summed = products.Products.of(self.spec, self.set_up.coding, tally)
        outcome = least_squares.solve(summed, tally.sums)
        self.gatherings += 1
        more = self.gatherings <= _MOST_GATHERINGS and tally.sweep < (
            self.spec.max_rounds or MOST_SWEEPS
        )
        if more and unheard(census) >= FEWEST_DEVICES:
            outcome = replace(outcome, status="deadline")
        self.standing = Standing.exact(outcome, census)
        return replace(progress, objective=outcome.objective, gap=outcome.gap)


def _measuring(spec: FitSpec, coding: Coding) -> Query:
    fills = spec.missing == "mean" and coding.number_columns
    return means.query(coding) if fills else _once_filled(spec, coding)


def _once_filled(spec: FitSpec, coding: Coding) -> Query:
    return bases.query(coding) or products.query(spec, coding)


def _counting(spec: FitSpec, coding: Coding, described: columns.Described) -> Query | None:
    """The sweep that pools the counts of small cells, if the policies call for one."""
    limit = columns.cell_limit(described)
    held = [(replace(each, min_level_rows=limit), count) for each, count in described]
    devices = columns.by_name(held)
    # A class that some device names has enough rows there, and sparse columns may be exempt.
    named = {name for each, _ in described if each.min_level_rows >= limit for name in each.classes}
    exempt = all(each.rare_columns for each, _ in described) and len(coding.positive) <= 1
    if not cells.limit_of(devices) or (exempt and set() < {*coding.all_classes} <= named):
        return None
    # The products do not ride along, as they might then be summed twice.
    return cells.query(spec, Query("", coding, {}, Layout(())), devices)
