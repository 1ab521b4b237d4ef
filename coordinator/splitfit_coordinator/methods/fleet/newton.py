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
from splitfit_coordinator.methods.fleet.pulls import Pooled
from splitfit_coordinator.methods.fleet.standing import Standing, unforeseen_warnings
from splitfit_core.arrays import Array
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.sweeps import Plan, Tally
from splitfit_core.results.model import Progress, Status

MOST_SWEEPS = 100

# Shares of the objective.
_FAR = 1e-2
"""After a step that promises more than this, the old pulls are no use."""
_SETTLED = 1e-6
"""A smaller step is taken without another sweep."""
_SPOILT = 1e-6
"""What stale pulls may be reckoned to cost."""
_OVERSHOT = 0.01
"""A step that raised the objective by this much is halved."""
_SEPARATED = 1e-9
"""Rows that still look separated, at so small a step, are so."""
_EXACT = 1e-14
"""Standard errors have all their digits."""

_LONGEST_MOVE = 2.0
"""Of the predictor's root mean square in one step, until the predictor itself is larger."""
_PATIENCE = 3
"""A device that has missed this many sweeps is not waited for."""
_MOST_RESTARTS = 4
_MOST_PROOFS = 3
_MOST_OVERFLOWS = 12


class Newton(Struct):
    problem: Problem
    gram: Array
    z: Array
    base: Array
    step: Array
    """From `base`. z is at its end, unless it was shortened."""
    fresh: bool = True
    lasting: bool = False
    """Whether the opening, in which every sum is fresh, is over."""
    anchors: dict[int, Array] = {}
    """The z of each sweep that the running sum has pulls from."""
    decrement: float = math.inf
    promised: float = 0.0
    """The fall in the objective from `base` to z, by the quadratic model."""
    restarts: int = 0
    proofs: int = 0
    """Sweeps that only a certificate called for."""
    overflows: int = 0

    @staticmethod
    def begin(products: Products) -> "Newton":
        start = products.problem.start()
        newton = Newton(products.problem, products.gram, start, start, 0 * start)
        newton._move(products.first_step() - start)
        return newton

    @property
    def plan(self) -> Plan:
        return pulls.plan(self.problem, self.z, self.base, self.step, self.fresh)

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
        made = Counter(tally.census.counted.values())
        self.anchors = {sweep: self.anchors.get(sweep, self.z) for sweep in made}
        pooled = self._pooled(tally)
        newton, whole = NewtonStep.at(pooled.problem, pooled.point), set(made) == {tally.sweep}
        gap = pooled.gap() if whole else None
        progress = Progress(
            round=tally.sweep,
            step="fresh" if self.fresh else "lasting",
            objective=pooled.point.objective,
            gap=gap,
            primal_residual=0.0,
            dual_residual=float(np.linalg.norm(newton.direction)),
        )
        excess = float(pooled.sums["excess"]) * made.total() / max(tally.heard, 1)
        if self.promised and excess > self.promised + _OVERSHOT * pooled.size:
            self._shorten()
            return progress, None

        spoilage = self._spoilage(pooled, self.z + newton.direction, made)
        lost = sum(cost for sweep, cost in spoilage.items() if tally.sweep - sweep >= _PATIENCE)
        restarts = lost > _SPOILT * pooled.size and self.restarts < _MOST_RESTARTS
        awaited = sum(spoilage.values()) - lost > _SPOILT * pooled.size
        status = self._status(pooled, newton, gap, whole, restarts or awaited)
        self._choose_sum(newton.decrement / pooled.size, whole, restarts)
        self._move(newton.direction)
        move = self.z - self.base
        after = pooled.loss_after(move) + self.problem.penalty.value(self.z)
        self.promised = max(pooled.point.objective - after, 0.0)

        outcome = self._outcome(pooled, status, gap, whole)
        if lost > _SPOILT * pooled.size and not restarts:
            note = "Some pulls were made far from this model, so it may be off their optimum."
            outcome = replace(outcome, warnings=(*outcome.warnings, note))
        ages = {device: tally.sweep - sweep for device, sweep in tally.census.counted.items()}
        return progress, Standing(outcome, ages, self.problem.sites)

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
            costs[sweep] = devices / made.total() * bend * self._length(move) ** 2 / 8
        return costs

    def _status(
        self, pooled: Pooled, newton: NewtonStep, gap: float | None, whole: bool, spoilt: bool
    ) -> Status:
        traits, sums, share = Traits(self.problem), pooled.sums, newton.decrement / pooled.size
        if whole and sums.get("misclassified") == 0:
            return "separable"
        if sums.get("escaping"):
            return "separable" if share <= _SEPARATED else "deadline"
        certified = gap is not None and gap <= traits.tol * pooled.size
        if np.array_equal(self.z + newton.direction, self.z):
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

    def _choose_sum(self, share: float, whole: bool, restarts: bool) -> None:
        # Once the steps stop shrinking, they only follow the changing choice of devices.
        self.lasting |= share <= _FAR or share > self.decrement
        self.fresh, self.decrement = restarts or not self.lasting, share
        self.restarts += restarts

    def _outcome(self, pooled: Pooled, status: Status, gap: float | None, whole: bool) -> Outcome:
        """A certificate is for the z that was asked about. Otherwise the step from it is better."""
        problem, traits = pooled.problem, Traits(self.problem)
        stays = status in ("optimal", "separable")
        z = self.base if stays else self.z
        loss = pooled.loss_after(z - self.base)
        errors = None
        if traits.infers and status in ("optimal", "settled"):
            totals = pooled.sums | {"loss": np.array(loss)}
            errors = inference.infer(problem, z, pooled.hessian, totals)
        return Outcome(
            problem,
            z,
            status,
            loss + problem.penalty.value(z),
            gap if status == "optimal" else None,
            traits.tol,
            inference=errors,
            warnings=tuple(unforeseen_warnings(float(pooled.sums["unforeseen"]))),
        )

    def _move(self, step: Array) -> None:
        """Rows that the model is sure of have no curvature, so a step can be far too long."""
        reach = max(_LONGEST_MOVE, self._length(self.z, centred=True))
        self.base, self.step = self.z, step
        self.z = self.z + step * reach / max(self._length(step), reach)

    def _shorten(self) -> None:
        self.z, self.fresh = (self.base + self.z) / 2, True
        self.promised /= 2

    def _length(self, move: Array, centred: bool = False) -> float:
        """The root mean square by which it changes a predictor."""
        first = int(centred)
        equations = self.problem.layout.equations(move)[:, first:]
        squares = np.sum(equations @ self.gram[first:, first:] * equations, axis=1)
        return math.sqrt(max(squares.max(), 0.0)) / self.problem.predictor_scale
