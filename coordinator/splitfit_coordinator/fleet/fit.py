"""A fleet's fit as a state machine: a sweep's tally in, the next plan out.

It does no I/O and reads no clock, so its checkpoint is the struct itself.
"""

from typing import Any, cast

from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.methods import table
from splitfit_coordinator.methods.fleet import columns, report
from splitfit_coordinator.methods.fleet.method import Fleet
from splitfit_coordinator.methods.fleet.standing import Standing
from splitfit_core.fleet.sweeps import Census, Plan, Tally
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import Progress
from splitfit_core.results.result import Result


class FleetFit(Struct):
    spec: FitSpec
    method: "table.State | None" = None
    """None until the devices have described themselves."""
    query: Query | None = None
    """That of a method which plans no sweeps, and so gets a fresh sum for each."""
    covered: tuple[str, ...] = ()
    """The devices in any of such a method's sums."""
    history: list[Progress] = []

    @staticmethod
    def begin(spec: FitSpec) -> "FleetFit":
        return FleetFit(spec)

    @property
    def plan(self) -> Plan:
        method: object = self.method
        return method.plan if isinstance(method, Fleet) else Plan(self.query)

    def described(self, descriptions: columns.Described, census: Census) -> None:
        """Each distinct description comes with the number of devices that gave it."""
        half = table.struct_for(self.spec)
        if table.HALVES[self.spec.method].plans_sweeps:
            self.method = half.begin(self.spec, descriptions)
        else:
            self.method = method = half.begin(self.spec, columns.by_name(descriptions))
            self.query = method.first_query()

    def advance(self, tally: Tally) -> Result | None:
        method: object = self.method
        if not isinstance(method, Fleet):
            return self._advance_by_rounds(tally)
        self.history.append(method.advance(tally))
        ended = method.standing is not None and method.standing.ended
        return self.best_so_far(tally.census) if ended else None

    def best_so_far(self, census: Census) -> Result | None:
        """None if there is no model yet."""
        method: object = self.method
        if isinstance(method, Fleet):
            standing, warnings = method.standing, method.warnings
        else:
            outcome = cast(Any, method).so_far() if hasattr(method, "so_far") else None
            standing, warnings = outcome and self._standing(outcome), ()
        return report.model(standing, census, self.history, warnings) if standing else None

    def _advance_by_rounds(self, tally: Tally) -> Result | None:
        assert self.method is not None
        assert self.query is not None
        heard = tuple(sorted(tally.census.counted))
        self.covered = tuple(sorted({*self.covered, *heard}))
        answer = Answer(self.query, tally.sums, tally.sweep, heard, (), tally.noise)
        progress, following = self.method.advance(answer)
        if progress is not None:
            self.history.append(progress)
        if isinstance(following, Outcome):
            return report.model(self._standing(following), tally.census, self.history)
        if isinstance(following, Result):
            return replace(following, history=tuple(self.history))
        assert isinstance(following, Query)
        self.query = following
        return None

    def _standing(self, outcome: Outcome) -> Standing:
        """Its count of rows is that of the first sum, which may have had fewer devices."""
        problem = outcome.problem
        rows = round(problem.rows * len(self.covered) / problem.sites)
        outcome = replace(outcome, problem=replace(problem, rows=rows))
        return Standing(outcome, dict.fromkeys(self.covered, 0))
