"""Proximal Newton steps on a sum whose pulls were made at different times.

Far from the optimum each sweep begins a fresh sum. Near it the sum lasts, and so gathers the slow
devices and keeps those that leave. If their old pulls would spoil the model, it begins again.
"""

import math
from collections import Counter

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.linear import inference
from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.admm.conditioning import aliased_columns
from splitfit_coordinator.methods.admm.plan import Plan as Traits
from splitfit_coordinator.methods.admm.polish import NewtonStep
from splitfit_coordinator.methods.fleet import pulls
from splitfit_coordinator.methods.fleet.products import Products
from splitfit_coordinator.methods.fleet.pulls import Kind, Pooled
from splitfit_coordinator.methods.fleet.standing import Standing, set_up_warnings, unheard
from splitfit_core.arrays import Array
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.sweeps import FEWEST_DEVICES, Plan, Tally
from splitfit_core.results.model import Progress, Status

MOST_SWEEPS = 100
"""Unless --max-rounds says otherwise."""

# Shares of the objective.
_FAR = 1e-2
"""After a step that promises more than this, the old pulls are no use."""
_NEAR = 1e-4
"""Pulls that are made this close to the optimum are worth keeping."""
_SETTLED = 1e-6
"""A smaller step is taken without another sweep."""
_SPOILT = 3e-7
"""What stale pulls may be reckoned to cost."""
_OVERSHOT = 0.01
"""A step that raised the objective by this much is halved."""
_SEPARATED = 1e-9
"""Rows that still look separated, at so small a step, are so."""
_EXACT = 1e-14
"""Standard errors have all their digits."""

_LONGEST_MOVE = 2.0
"""Of the predictor's root mean square in one step, until the predictor itself is larger."""
_PATIENCE = 4
"""A device that has missed this many sweeps is not waited for."""
_SETBACKS = 2
"""After so many, the model hangs on a few slow devices, and sweeps wait for all that are live."""
_MOST_PROOFS = 3
_MOST_OVERFLOWS = 12


class Newton(Struct):
    problem: Problem
    gram: Array
    scaled_on: frozenset[str]
    z: Array
    base: Array
    step: Array
    """From `base`. z is at its end, unless it was shortened."""
    kind: Kind = "fresh"
    lasting: bool = False
    """Whether the opening, in which every sum is fresh, is over."""
    anchors: dict[int, Array] = {}
    """The z of each sweep that the running sum has pulls from."""
    share: float = math.inf
    """The last Newton decrement, over the objective."""
    promised: float = 0.0
    """The fall in the objective from `base` to z, by the quadratic model."""
    escaping: bool = False
    """Whether some rows look separated at z."""
    setbacks: int = 0
    """Lasting sums that had to be given up."""
    proofs: int = 0
    """Sweeps that only a certificate called for."""
    overflows: int = 0

    @staticmethod
    def begin(products: Products, devices: frozenset[str]) -> "Newton":
        start = products.problem.start()
        step = products.first_step() - start
        newton = Newton(products.problem, products.gram, devices, start, start, step)
        newton.z = newton._after(newton.step)
        return newton

    @property
    def plan(self) -> Plan:
        plan = pulls.plan(self.problem, self.z, self.base, self.step, self.kind)
        return replace(plan, awaits_all=self.setbacks >= _SETBACKS)

    def back_off(self) -> None:
        """After an overflow."""
        self.overflows += 1
        if self.overflows > _MOST_OVERFLOWS or np.array_equal(self.z, self.base):
            raise SplitfitError(
                "the devices' pulls keep overflowing; look for values that lie very far from the "
                "rest of their columns."
            )
        self._shorten()

    def advance(self, tally: Tally) -> tuple[Progress, Standing | None]:
        """There is no standing if the last step went wrong."""
        made = set(tally.census.counted.values())
        self.anchors = {sweep: self.anchors.get(sweep, self.z) for sweep in made}
        current = {sweep for sweep, z in self.anchors.items() if np.array_equal(z, self.z)}
        pooled, whole = self._pooled(tally), current == made
        newton = NewtonStep.at(pooled.problem, pooled.point)
        gap = pooled.gap() if whole else None
        progress = Progress(
            round=tally.sweep,
            step=self.kind,
            objective=pooled.point.objective,
            gap=gap,
            primal_residual=0.0,
            dual_residual=float(np.linalg.norm(newton.direction)),
        )
        if self._overshot(pooled, tally):
            self.setbacks += self.lasting
            self._shorten()
            return progress, None
        ages = {
            device: 0 if sweep in current else tally.sweep - sweep
            for device, sweep in tally.census.counted.items()
        }
        outcome = self._take(newton, pooled, gap, whole, tally)
        return progress, Standing(outcome, ages, self.scaled_on)

    def _take(
        self, newton: NewtonStep, pooled: Pooled, gap: float | None, whole: bool, tally: Tally
    ) -> Outcome:
        """Chooses the next sweep. The sum is `whole` if every pull in it was made at z."""
        z, share = self._after(newton.direction), newton.decrement / pooled.size
        turned_back = self.kind == "changes" and not whole and share > max(self.share, _FAR)
        # Once the steps stop shrinking, they only follow the changing choice of devices.
        self.lasting |= share <= _NEAR or share > self.share or pooled.separated
        self.share = share
        self.escaping &= self.kind == "newcomers"
        self.escaping |= bool(pooled.sums.get("escaping"))
        costs = self._spoilage(pooled, z, Counter(tally.census.counted.values()))
        lost = sum(cost for sweep, cost in costs.items() if tally.sweep - sweep >= _PATIENCE)
        gathers = self.kind == "fresh" and self.lasting and unheard(tally.census) >= FEWEST_DEVICES
        restarts = turned_back or lost > _SPOILT
        status: Status = "deadline"
        if not gathers:
            status = self._status(pooled, z, gap, whole, sum(costs.values()) > _SPOILT)
        if status == "separable" and unheard(tally.census) > 0 and self.setbacks < _SETBACKS:
            # Those that were not heard may have the rows that overlap.
            status, restarts, self.setbacks = "deadline", True, _SETBACKS

        outcome = self._outcome(pooled, z, status, gap)
        if gathers:
            self.kind = "newcomers"
        else:
            self.kind = "fresh" if restarts or not self.lasting else "changes"
            self.setbacks += restarts
            self.promised = max(pooled.point.objective - pooled.objective_at(z), 0.0)
            self.base, self.step, self.z = self.z, newton.direction, z
        return outcome

    def _overshot(self, pooled: Pooled, tally: Tally) -> bool:
        """The devices that were heard say how far their loss is above its last model."""
        if not self.promised or self.kind == "newcomers":
            return False
        excess = float(pooled.sums["excess"]) * len(tally.census.counted) / tally.heard
        return excess > self.promised + _OVERSHOT * pooled.size

    def _pooled(self, tally: Tally) -> Pooled:
        pooled = Pooled.at(self.z, self.problem, tally.sums)
        if not Traits(self.problem).infers:
            return pooled
        # A newcomer may tell two columns apart that were the same at all others.
        aliased = aliased_columns(replace(pooled.problem, aliased=()), self.z, pooled.hessian)
        return replace(pooled, problem=replace(pooled.problem, aliased=aliased))

    def _spoilage(self, pooled: Pooled, z: Array, made: Counter[int]) -> dict[int, float]:
        """A guess at what each sweep's pulls cost the objective, if z is taken for the optimum.

        A pull's gradient is off by the square of the predictor's move since it was made, and the
        objective by the square of that.
        """
        costs = {}
        for sweep, devices in made.items():
            move = z - self.anchors[sweep]
            bend = float(move @ pooled.hessian @ move)
            costs[sweep] = devices / made.total() * bend * self._length(move) ** 2 / 8 / pooled.size
        return costs

    def _status(
        self, pooled: Pooled, z: Array, gap: float | None, whole: bool, spoilt: bool
    ) -> Status:
        traits, sums, share = Traits(self.problem), pooled.sums, self.share
        if whole and pooled.separated:
            return "separable"
        if self.escaping:
            return "separable" if share <= _SEPARATED else "deadline"
        certified = gap is not None and gap <= traits.tol * pooled.size
        if np.array_equal(z, self.z):
            # Keepers open no second sum at one z.
            return "optimal" if certified else "settled"
        if spoilt or share > _SETTLED * traits.tol / 1e-8:
            return "deadline"
        exact = not traits.infers or self.problem.spec.tol is not None or share <= _EXACT
        if whole and not sums["unforeseen"] and not (certified and exact):
            # While sweeps hear from everyone, a certificate is a step or two away.
            self.proofs += 1
            if self.proofs <= _MOST_PROOFS:
                return "deadline"
        return "optimal" if certified else "settled"

    def _outcome(self, pooled: Pooled, z: Array, status: Status, gap: float | None) -> Outcome:
        """A certificate is for the z that was asked about. Otherwise the step from it is better."""
        problem, traits = pooled.problem, Traits(self.problem)
        z = self.z if status in ("optimal", "separable") else z
        objective = pooled.objective_at(z)
        errors = None
        if traits.infers and status in ("optimal", "settled"):
            totals = pooled.sums | {"loss": np.array(objective)}
            errors = inference.infer(problem, z, pooled.hessian, totals)
        return Outcome(
            problem,
            z,
            status,
            objective,
            gap if status == "optimal" else None,
            traits.tol,
            inference=errors,
            warnings=tuple(set_up_warnings(pooled.sums)),
        )

    def _after(self, step: Array) -> Array:
        """Rows that the model is sure of have no curvature, so a step can be far too long."""
        reach = max(_LONGEST_MOVE, self._length(self.z, centred=True))
        return self.z + step * reach / max(self._length(step), reach)

    def _shorten(self) -> None:
        self.z, self.kind = (self.base + self.z) / 2, "fresh"
        self.promised /= 2

    def _length(self, move: Array, centred: bool = False) -> float:
        """The root mean square by which it changes a predictor."""
        first = int(centred)
        equations = self.problem.layout.equations(move)[:, first:]
        squares = np.sum(equations @ self.gram[first:, first:] * equations, axis=1)
        return math.sqrt(max(squares.max(), 0.0)) / self.problem.predictor_scale
