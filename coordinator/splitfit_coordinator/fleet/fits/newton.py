"""A linear model by the fleet method, which plans its own sweeps and keeps lasting sums."""

from typing import Self

from msgspec import Struct

from splitfit_coordinator.methods.fleet import columns, report
from splitfit_coordinator.methods.fleet.method import Fleet
from splitfit_core.fleet.sweeps import Census, Plan, Tally
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import ModelResult, Progress


class NewtonFit(Struct):
    spec: FitSpec
    method: Fleet | None = None
    """None until the devices have described themselves."""
    history: list[Progress] = []

    @classmethod
    def begin(cls, spec: FitSpec) -> Self:
        return cls(spec)

    @property
    def plan(self) -> Plan:
        return self.method.plan if self.method else Plan(None)

    def described(self, descriptions: columns.Described, census: Census) -> None:
        self.method = Fleet.begin(self.spec, descriptions)

    def advance(self, tally: Tally) -> ModelResult | None:
        assert self.method is not None
        self.history.append(self.method.advance(tally))
        standing = self.method.standing
        return self.best_so_far(tally.census) if standing and standing.ended else None

    def best_so_far(self, census: Census) -> ModelResult | None:
        if self.method is None or self.method.standing is None:
            return None
        return report.model(self.method.standing, census, self.history, self.method.warnings)
