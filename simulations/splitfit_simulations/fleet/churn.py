"""A fleet in one process, on a simulated clock: devices wake at their own rates, and some leave.

The method, the devices' steps and the rules that close a sweep are the real ones. There are no
masks and no keepers, since those change no sum.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from splitfit_agent.guards.guard import Guard, WholeFile
from splitfit_agent.linear.device import choose_device
from splitfit_agent.methods.table import HALVES, load
from splitfit_agent.policy import DEFAULT, Policy, PolicyError
from splitfit_agent.setup import filtering
from splitfit_agent.setup.formulas import variables
from splitfit_agent.setup.workspace import Workspace
from splitfit_agent.tables.column import Mask
from splitfit_agent.tables.table import Table
from splitfit_coordinator.fleet.closing import Offer, choose_set, turnout
from splitfit_coordinator.fleet.fits.newton import NewtonFit
from splitfit_coordinator.fleet.presence import Presence
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Description
from splitfit_core.errors import InputError, NoColumnError, NoRowsError, SplitfitError
from splitfit_core.fleet.sweeps import FEWEST_DEVICES, MOST_DEVICES, Census, Plan, Reason, Tally
from splitfit_core.job.revision import REVISION
from splitfit_core.job.rounds import Query, Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, OutOfRangeError
from splitfit_core.results.model import ModelResult

Reply = TypeVar("Reply")

# In the slowest device's intervals: how long the fleet has run before the job, and within how long
# of its start the leavers go, which is about ten sweeps.
_WARM_UP, _LEAVING_WITHIN = 3.0, 2.5
_LONGEST_SWEEP = 50.0
# Finding who is live takes a pass over the fleet, so it is done this often for each device's wake.
_LOOKS = 10


@dataclass(frozen=True)
class Churn:
    spread: float = 100.0
    """The slowest device's interval over the fastest's. They are even on a log scale."""
    leaving: float = 0.2
    """The share of the devices that leave for good."""
    seed: int = 0

    def wakes(self, names: list[str]) -> Iterator[tuple[float, str]]:
        """When each device checks in, in order. The job begins at 0."""
        random, count = np.random.default_rng(self.seed), len(names)
        intervals = random.permutation(np.geomspace(1 / self.spread, 1, count))
        leaves = random.permutation(count) < round(self.leaving * count)
        ends = np.where(leaves, random.uniform(0, _LEAVING_WITHIN, count), np.inf)
        due = sorted(zip(intervals * random.random(count) - _WARM_UP, range(count), strict=True))
        while due:
            now, device = heapq.heappop(due)
            if now < ends[device]:
                yield float(now), names[device]
                heapq.heappush(due, (now + intervals[device] * (0.5 + random.random()), device))


class Device:
    def __init__(self, table: Table, spec: FitSpec, policy: Policy = DEFAULT) -> None:
        self._file = WholeFile(
            table, table.spelled_as(spec.named_columns).with_levels(spec.categorical)
        )
        self._spec, self._policy, self._guard = spec, policy, Guard(None)
        self.workspace: Workspace | None = None

    @cached_property
    def _selected(self) -> Mask | None:
        return filtering.mask(self._file.as_named, self._spec)

    @cached_property
    def _table(self) -> Table:
        """Made in a sweep, where an error excuses this device alone."""
        table = filtering.filtered(self._file.as_named, self._selected)
        return variables.for_fitting(table, self._spec, "")

    def describe(self) -> Description:
        describe = load(HALVES[self._spec.method].describe)
        description: Description = describe(self._table, self._spec, self._policy)
        return replace(description, revision=REVISION)

    def answer(self, query: Query) -> Arrays:
        spec, step = self._spec, HALVES[self._spec.method].steps[query.step]
        step.check_query(query, self._policy)
        if self.workspace is None or not self.workspace.serves(spec, query.coding):
            cpu = choose_device("cpu")
            self.workspace = Workspace(self._table, spec, query.coding, cpu, self._policy)
            self.workspace.selected = self._selected
        request = Request("", 0, 0, (), spec, query)
        values = self._guard.take(load(step.place), self.workspace, self._file, request, {})[1]
        return {"overflows": np.array(0), **values}


class Simulation:
    def __init__(self, spec: FitSpec, devices: Mapping[str, Device], churn: Churn) -> None:
        if spec.privacy is not None:
            raise InputError("a simulated fleet has no keepers to add the noise of --epsilon.")
        self.fit, self.devices = NewtonFit.begin(spec), devices
        self.check_ins = 0
        """Those in which a device had work to do."""
        self._wakes, self._presence, self._now = churn.wakes(list(devices)), Presence(), -np.inf
        self._live = set(devices)
        self._pulls: dict[str, Arrays] = {}
        self._counted: dict[str, int] = {}
        self._excused: dict[str, Reason] = {}
        while self._now < 0:
            self._next_wakes(1)

    def run(self, watch: Callable[[Plan, Tally], None] = lambda plan, tally: None) -> ModelResult:
        """`watch` is called once the fit has advanced on each sum."""
        described = self._sweep(self.fit.plan, lambda device: device.describe())
        self.fit.described(list(Counter(described.values()).items()), self._census())
        number, result = 1, None
        while result is None:
            number, plan = number + 1, self.fit.plan
            tally = self._tally(number, plan)
            result = self.fit.advance(tally)
            watch(plan, tally)
        # As an analyst would receive it.
        return ModelResult.from_bytes(result.to_bytes())

    def _tally(self, number: int, plan: Plan) -> Tally:
        query = plan.query
        assert query is not None
        replies = self._sweep(plan, lambda device: device.answer(query))
        offers = {name: Offer(plan.fresh or name not in self._counted) for name in replies}
        heard = {name: replies[name] for name in choose_set(offers, plan.fresh)}
        pulls = heard if plan.fresh else self._pulls | heard
        others = Layout(tuple(each for each in query.reply.fields if each.name not in plan.pulls))
        try:
            sums = _total(plan.pull_layout, list(pulls.values())) | _total(
                others, [*heard.values()]
            )
        except OutOfRangeError:
            return Tally(sweep=number, sums={}, heard=0, census=self._census(), overflowed=True)
        self._pulls = pulls
        self._counted = ({} if plan.fresh else self._counted) | dict.fromkeys(heard, number)
        census = self._census(waiting=len(replies.keys() - self._counted.keys()))
        return Tally(sweep=number, sums=sums, heard=len(heard), census=census)

    def _sweep(self, plan: Plan, work: Callable[[Device], Reply]) -> dict[str, Reply]:
        replies: dict[str, Reply] = {}
        not_asked = set(self._excused) | set(self._counted if plan.newcomers_only else ())
        fewest, began = 0 if plan.newcomers_only else FEWEST_DEVICES, self._now
        coverage = 1.0 if plan.awaits_all else self.fit.spec.coverage
        while self._now < began + _LONGEST_SWEEP:
            for name in self._next_wakes(1 + len(self.devices) // _LOOKS):
                if name not in replies and name not in not_asked:
                    self.check_ins += 1
                    try:
                        replies[name] = work(self.devices[name])
                    except InputError as error:
                        self._excused[name] = _reason(error)
                        not_asked.add(name)
            self._live = self._presence.live(self.devices, self._now)
            enough = turnout(coverage, self._live, replies, not_asked).enough
            if enough and len(replies) >= fewest:
                return replies
        raise SplitfitError(f"fewer than {FEWEST_DEVICES} devices are left that can answer.")

    def _next_wakes(self, count: int) -> list[str]:
        wakes = list(islice(self._wakes, count))
        for now, name in wakes:
            self._presence.arrive(name, now)
        self._now = wakes[-1][0] if wakes else np.inf
        return [name for _, name in wakes]

    def _census(self, waiting: int = 0) -> Census:
        left_out = Counter(why for name, why in self._excused.items() if name not in self._counted)
        left_out["too few newcomers"] = waiting
        return Census(
            counted=self._counted,
            enrolled=len(self.devices),
            live=len(self._live),
            left_out=dict(left_out),
        )


def _total(layout: Layout, replies: list[Arrays]) -> Arrays:
    """Encoding each reply costs more than computing it, so only those that need it are."""
    if any(field.raw or field.exact for field in layout.fields):
        total = layout.zeros()
        for reply in replies:
            layout.add(total, layout.pack(reply, MOST_DEVICES))
        return layout.unpack(total)
    sums = {
        field.name: sum((reply[field.name] for reply in replies), np.zeros(field.shape))
        for field in layout.fields
    }
    return layout.unpack(layout.pack(sums, MOST_DEVICES))


def _reason(error: InputError) -> Reason:
    if isinstance(error, NoColumnError):
        return "lacks a column"
    if isinstance(error, NoRowsError):
        return "no usable rows"
    return "refused" if isinstance(error, PolicyError) else "failed"
