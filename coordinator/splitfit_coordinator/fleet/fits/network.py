"""A network, by the trainer that sites have. Each round is a fresh sum over a draw of devices."""

from collections import Counter
from typing import Self, cast

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.methods import table
from splitfit_coordinator.methods.fleet import columns, report
from splitfit_coordinator.methods.network.method import Trainer
from splitfit_core.arrays import digest
from splitfit_core.columns.tensors import TensorSpec
from splitfit_core.fleet.sweeps import FEWEST_DEVICES, MOST_DEVICES, Census, Plan, Tally
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout
from splitfit_core.results.model import FleetReport, Progress
from splitfit_core.results.network import NetworkResult


class NetworkFit(Struct):
    spec: FitSpec
    plan: Plan
    method: "table.State | None" = None
    first_sum: int = 0
    """How many devices the trainer's count of rows is over."""
    covered: tuple[str, ...] = ()
    """The devices whose training has been in a sum."""
    history: list[Progress] = []
    start: bytes = b""
    """The analyst's weights, until the trainer has them."""

    @classmethod
    def begin(cls, spec: FitSpec) -> Self:
        assert spec.training is not None
        return cls(spec, Plan(None, draws=min(spec.training.sample or MOST_DEVICES, MOST_DEVICES)))

    def described(self, descriptions: columns.Described, census: Census) -> None:
        self.method = table.struct_for(self.spec).begin(
            self.spec, columns.by_name(_agreeing(descriptions))
        )
        if self.spec.start:
            self._trainer.start_from(self.start)
            self.start = b""
        self._ask(self._trainer.first_query(), census)

    def advance(self, tally: Tally) -> NetworkResult | None:
        assert self.plan.query is not None
        answer = tally.answer_to(self.plan.query)
        if answer.asked.step == "start":
            self.first_sum = len(answer.sites)
        elif answer.asked.step != "evaluate":
            self.covered = tuple(sorted({*self.covered, *answer.sites}))
        progress, following = self._trainer.advance(answer)
        if progress is not None:
            self.history.append(progress)
        if isinstance(following, NetworkResult):
            return self._reported(following, tally.census)
        self._ask(following, tally.census)
        return None

    def best_so_far(self, census: Census) -> NetworkResult | None:
        network = self.plan.query and self._trainer.so_far(self.plan.query)
        return self._reported(network, census) if network else None

    @property
    def _trainer(self) -> Trainer:
        return cast(Trainer, self.method)

    def _ask(self, query: Query, census: Census) -> None:
        draws = max(census.enrolled, FEWEST_DEVICES)
        # Scores from different draws could not be compared.
        if query.step != "evaluate":
            draws = min(draws, self._trainer.terms.sample or draws)
        # A device may join at any sweep, so each says which model it is about.
        arrays = {**query.arrays, "model": _named(self._trainer.tensors)}
        # With no count of overflows, a device at fault excuses itself and spoils no sum.
        reply = Layout(tuple(each for each in query.reply.fields if each.name != "overflows"))
        self.plan = Plan(Query(query.step, query.coding, arrays, reply), draws=draws)

    def _reported(self, network: NetworkResult, census: Census) -> NetworkResult:
        covered = set(self.covered)
        reasons = Counter(why for device, why in census.reasons.items() if device not in covered)
        fleet = FleetReport(
            name=self.spec.fleet,
            covered=len(covered),
            enrolled=max(census.enrolled, len(covered)),
            live=census.live,
            left_out=report.left_out(replace(census, left_out=dict(reasons)), len(covered)),
        )
        # To count them all would take a sweep that every device answers.
        rows = round(network.fit.rows * len(covered) / self.first_sum)
        fit = replace(network.fit, rows=rows, sites=len(covered), site_names=self.covered)
        network = replace(network, fit=replace(fit, fleet=fleet), history=tuple(self.history))
        return network.with_warnings(report.told(fleet.left_out)) if fleet.left_out else network


def _agreeing(descriptions: columns.Described) -> columns.Described:
    """Those with the commonest model. It is scored if enough of them for a sum hold rows out."""
    models = Counter[tuple[TensorSpec, ...]]()
    for each, count in descriptions:
        models[each.tensors] += count
    [(model, _)] = models.most_common(1)
    alike = [(each, count) for each, count in descriptions if each.tensors == model]
    if sum(count for each, count in alike if each.held_out) < FEWEST_DEVICES:
        return alike
    return [(replace(each, held_out=True, withholds=False), count) for each, count in alike]


def _named(tensors: tuple[TensorSpec, ...]) -> np.typing.NDArray[np.float32]:
    return np.frombuffer(digest(tensors), np.uint8).astype(np.float32)
