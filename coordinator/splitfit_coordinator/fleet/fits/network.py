"""A network, by the trainer that sites have. Each round is a fresh sum over a draw of devices."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Self, cast

from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.methods import table
from splitfit_coordinator.methods.fleet import columns, report
from splitfit_coordinator.methods.network import scoring
from splitfit_coordinator.methods.network.method import Trainer
from splitfit_core.arrays import digest
from splitfit_core.columns.tensors import MOVING, TensorSpec, stamp
from splitfit_core.errors import InputError
from splitfit_core.fleet.sweeps import FEWEST_DEVICES, MOST_DEVICES, Census, Plan, Reason, Tally
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout
from splitfit_core.results.model import FleetReport, Progress
from splitfit_core.results.network import NetworkResult

MAX_DEVICE_REPLY_BYTES = 900 * 2**20
"""A reply waits for its keepers in one row of SQLite, which holds no value over 1 GB."""

# Enough to find the fleet's usual model, and whether its devices hold rows out.
_FEWEST_DESCRIBED = 50
_UNHEARD = "not drawn, or not heard in time"


class NetworkFit(Struct):
    spec: FitSpec
    plan: Plan
    method: "table.State | None" = None
    first_sum: int = 0
    """How many devices the trainer's count of rows is over."""
    covered: set[str] = set()
    """The devices whose training has been in a sum."""
    excused: dict[str, Reason] = {}
    """From any sweep but a scoring, which a device that holds no rows out always sits out."""
    scored_on: set[bytes] = set()
    """A digest of each set of devices that has scored."""
    asked: set[bytes] = set()
    """A digest of each step, with the weights that it was asked at."""
    warnings: tuple[str, ...] = ()
    history: list[Progress] = []
    start: bytes = b""
    """The analyst's weights, until the trainer has them."""

    @classmethod
    def begin(cls, spec: FitSpec) -> Self:
        assert spec.training is not None
        draws = max(spec.training.sample or MOST_DEVICES, _FEWEST_DESCRIBED)
        return cls(spec, Plan(None, draws=min(draws, MOST_DEVICES)))

    def described(self, descriptions: columns.Described, census: Census) -> None:
        spec, terms = self.spec, self.spec.training
        assert terms is not None
        alike = _agreeing(descriptions)
        if terms.scores_every and not all(each.held_out for each, _ in alike):
            raise InputError(
                f"score_every and patience need held-out rows at {FEWEST_DEVICES} devices or "
                'more, and as many at each as the rule "min_rows" of its policy asks for.'
            )
        if terms.reply_bytes < 8 and terms.sample is None:
            # The bits of a narrow number are shared out among the replies before any has come.
            everyone = max(census.enrolled, FEWEST_DEVICES)
            spec = replace(spec, training=replace(terms, sample=everyone))
        self.method = table.struct_for(spec).begin(spec, columns.by_name(alike))
        self.excused = dict(census.reasons)
        if spec.start:
            self._trainer.start_from(self.start)
            self.start = b""
        self._ask(self._trainer.first_query(), census)

    def advance(self, tally: Tally) -> NetworkResult | None:
        assert self.plan.query is not None
        answer = tally.answer_to(self.plan.query)
        if answer.asked.step == "evaluate":
            self.scored_on.add(digest(answer.sites))
        else:
            self.excused |= tally.excused
            if answer.asked.step == "start":
                self.first_sum = len(answer.sites)
            else:
                self.covered.update(answer.sites)
        progress, following = self._trainer.advance(answer)
        if progress is not None:
            self.history.append(progress)
        if isinstance(following, Query) and self._repeats(following):
            following = self._settled(following)
        if isinstance(following, NetworkResult):
            return self._reported(following, tally.census)
        self._ask(following, tally.census)
        return None

    def best_so_far(self, census: Census) -> NetworkResult | None:
        if (query := self.plan.query) is None or query.step == "start":
            return None
        network, trainer = self._trainer.so_far(query), self._trainer
        if network and trainer.trained == trainer.rounds and not trainer.terms.scores_every:
            network = _as_trained(network).with_warnings("Nothing was scored.")
        return self._reported(network, census) if network else None

    @property
    def _trainer(self) -> Trainer:
        return cast(Trainer, self.method)

    def _repeats(self, query: Query) -> bool:
        """Keepers would refuse: two such sums differ by just the devices that are in only one."""
        if self._trainer.terms.epsilon is not None:
            return False
        point = digest(query.step, query.arrays["parameters"] + 0.0)
        repeats = point in self.asked
        self.asked.add(point)
        return repeats

    def _settled(self, query: Query) -> Query | NetworkResult:
        trainer = self._trainer
        if trainer.trained < trainer.rounds:
            self.warnings += (
                f"Training ended after {trainer.trained} of {trainer.rounds} rounds, as the "
                "weights had stopped changing, and keepers open no second sum at the same weights.",
            )
        if not (trainer.terms.scores_every or trainer.without_held_out):
            return scoring.query({str(role): query.arrays[role] for role in MOVING})
        network = trainer.so_far(query)
        assert network is not None
        return _as_trained(network, early=trainer.trained < trainer.rounds)

    def _ask(self, query: Query, census: Census) -> None:
        if (size := 8 * query.reply.words) > MAX_DEVICE_REPLY_BYTES:
            raise InputError(
                f"a device's reply would take {size:,} bytes, and splitfit's limit "
                f"(MAX_DEVICE_REPLY_BYTES) is {MAX_DEVICE_REPLY_BYTES:,}; freeze some layers."
            )
        # Scores from different draws could not be compared.
        sample = None if query.step == "evaluate" else self._trainer.terms.sample
        # Room for more replies narrows the range of each. These may enrol while the sweep is open.
        draws = min(sample or 2 * max(census.enrolled, _FEWEST_DESCRIBED), MOST_DEVICES)
        # A device may join at any sweep, so each says which model it is about.
        arrays = {**query.arrays, "model": stamp(self._trainer.tensors)}
        # With no count of overflows, a device at fault excuses itself and spoils no sum.
        reply = Layout(tuple(each for each in query.reply.fields if each.name != "overflows"))
        self.plan = Plan(Query(query.step, query.coding, arrays, reply), draws=draws)

    def _reported(self, network: NetworkResult, census: Census) -> NetworkResult:
        names, enrolled = tuple(sorted(self.covered)), max(census.enrolled, len(self.covered))
        left_out = _counted({d: why for d, why in self.excused.items() if d not in self.covered})
        if (unheard := enrolled - len(names) - sum(left_out.values())) > 0:
            left_out[_UNHEARD] = unheard
        fleet = FleetReport(
            name=self.spec.fleet,
            covered=len(names),
            enrolled=enrolled,
            live=census.live,
            left_out=left_out,
        )
        # To count them all would take a sweep that every device answers.
        rows = round(network.fit.rows * len(names) / (self.first_sum or 1))
        fit = replace(network.fit, rows=rows, sites=len(names), site_names=names, fleet=fleet)
        network = replace(network, options=self.spec, fit=fit, history=tuple(self.history))
        return network.with_warnings(*self._warnings(fleet))

    def _warnings(self, fleet: FleetReport) -> Iterator[str]:
        yield from self.warnings
        if fleet.left_out:
            yield report.told(fleet.left_out)
        if partly := _counted({d: why for d, why in self.excused.items() if d in self.covered}):
            yield report.told(partly, " of some rounds")
        if len(self.scored_on) > 1:
            yield (
                "Not every scoring heard from the same devices, so the best weights were chosen "
                "on scores of different rows. With --coverage 1, each waits for every live device."
            )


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


def _counted(reasons: Mapping[str, Reason]) -> dict[str, int]:
    return dict(sorted(Counter(map(str, reasons.values())).items()))


def _as_trained(network: NetworkResult, early: bool = False) -> NetworkResult:
    return replace(network, fit=replace(network.fit, status="trained", stopped_early=early))
