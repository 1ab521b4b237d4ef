"""A linear model with --epsilon. Each round is a fresh sum, with the keepers' noise."""

from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.methods.fleet import columns, report
from splitfit_coordinator.methods.fleet.standing import Standing
from splitfit_coordinator.methods.private.method import Private
from splitfit_core.fleet.sweeps import Census, Plan, Tally
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import ModelResult, Progress


class PrivateFit(Struct):
    spec: FitSpec
    method: Private | None = None
    query: Query | None = None
    covered: tuple[str, ...] = ()
    """The devices in any of the sums."""
    history: list[Progress] = []

    @classmethod
    def begin(cls, spec: FitSpec) -> Self:
        return cls(spec)

    @property
    def plan(self) -> Plan:
        return Plan(self.query)

    def described(self, descriptions: columns.Described, census: Census) -> None:
        self.method = Private.begin(self.spec, columns.by_name(descriptions))
        self.query = self.method.first_query()

    def advance(self, tally: Tally) -> ModelResult | None:
        assert self.method is not None
        assert self.query is not None
        answer = tally.answer_to(self.query)
        self.covered = tuple(sorted({*self.covered, *answer.sites}))
        progress, following = self.method.advance(answer)
        self.history.append(progress)
        if isinstance(following, Outcome):
            return self._model(following, tally.census)
        self.query = following
        return None

    def best_so_far(self, census: Census) -> ModelResult | None:
        outcome = self.method.so_far() if self.method else None
        return self._model(outcome, census) if outcome else None

    def _model(self, outcome: Outcome, census: Census) -> ModelResult:
        """The count of rows is that of the first sum, which may have had fewer devices."""
        problem = outcome.problem
        rows = round(problem.rows * len(self.covered) / problem.sites)
        outcome = replace(outcome, problem=replace(problem, rows=rows))
        return report.model(Standing(outcome, dict.fromkeys(self.covered, 0)), census, self.history)
