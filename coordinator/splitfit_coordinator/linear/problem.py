"""A fit in the coordinates that methods work in.

The unknown z holds the coefficients of (column − centre)·factor, where its `layout` says. Columns
are always scaled, for conditioning; `--no-standardize` changes only the penalty's weights. A
constant column has factor 0, so its coefficient never moves.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from msgspec import Struct
from scipy import linalg

from splitfit_coordinator.linear import thresholds
from splitfit_coordinator.linear.left_out import LeftOut
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.parameters import COEFFICIENTS, INTERCEPT, ParameterLayout
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES, LossRule
from splitfit_core.job.options import Path
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Field, Layout
from splitfit_core.penalties import Coupled, Penalty
from splitfit_core.penalties.elastic_net import ElasticNet
from splitfit_core.penalties.from_options import layout_of, limits, penalty_of

Inputs = Mapping[str, Array | float]


class Problem(Struct, frozen=True, kw_only=True, dict=True):
    spec: FitSpec
    coding: Coding
    sites: int
    rows: int
    total_weight: float
    rows_left_out: int | None = None
    rows_unnamed: int = 0
    """Those of the rows left out that have a level which no site named."""
    left_out: LeftOut = LeftOut()
    centres: Array
    factors: Array
    penalty_weights: Array
    target_mean: float
    target_centre: float
    target_size: float
    """The root mean square of the target, less its centre."""
    offset_mean: float = 0.0
    class_weights: tuple[float, ...] = ()
    """Of an ordinal target."""
    clusters: int = 0
    events: int = 0
    withholds_timing: bool = False
    """Whether sums that weigh the events by their times would show one person's."""
    aliased: tuple[int, ...] = ()
    """Columns that earlier ones add up to."""
    withheld: tuple[int, ...] = ()
    """Columns that a policy keeps out of the job. Their factors are 0."""
    revision: int = 0
    """Of the protocol: the lowest of the sites'."""
    target_spread: float | None = None
    """How far apart the target's typical values lie, if far values make its deviation."""
    target_reach: float = 0.0
    """That deviation, which `target_size` then leaves out."""
    mixing: Array | None = None
    """If columns are nearly collinear, sites multiply their rows by this before centring them."""
    mixed_roundoff: Array | None = None
    """What a mixed column inherits of the others' rounding."""
    without_scores: dict[str, int] = {}
    """The sites that keep back the histograms of held-out scores, and each one's limit on cells."""
    theta: float | None = None
    """A negative binomial's. The problem is convex while it is held fixed."""

    @cached_property
    def layout(self) -> ParameterLayout:
        return layout_of(self.spec, self.coding)

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def loss(self) -> LossRule:
        return LOSSES[self.spec.loss]

    @property
    def intercept(self) -> bool:
        """Whether one is fitted. Columns are centred and coded as for one, under Cox's loss too."""
        return self.spec.intercept and self.loss.target != "events"

    @property
    def path(self) -> Path:
        assert self.spec.path is not None
        return self.spec.path

    @property
    def mixed(self) -> np.typing.NDArray[np.intp]:
        """The columns that `mixing` adds earlier ones to."""
        return np.flatnonzero([] if self.mixing is None else np.triu(self.mixing, 1).any(0))

    @cached_property
    def penalty(self) -> Penalty:
        return penalty_of(self.spec, self.coding, self.penalty_weights, self.factors)

    @property
    def net(self) -> ElasticNet:
        return self.penalty.net if isinstance(self.penalty, Coupled) else self.penalty

    @cached_property
    def step_penalty(self) -> Penalty:
        """The penalty, with coefficients that others can stand in for held at 0.

        Certificates use the true penalty, so a column wrongly taken for aliased cannot hide.
        """
        net, layout = self.net, self.layout
        held = layout.spread(not self.intercept, np.zeros(layout.columns, bool))
        layout.coefficients(held)[:, self.aliased] = True
        if layout.classes > 1:
            # Adding a number to every class changes nothing, so the first is the baseline.
            layout.equations(held)[0] |= layout.equations(self.free)[0]
        lower, upper = (np.where(held, 0.0, ends) for ends in (net.lower, net.upper))
        net = replace(net, lower=lower, upper=upper)
        return replace(self.penalty, net=net) if isinstance(self.penalty, Coupled) else net

    @cached_property
    def free(self) -> np.typing.NDArray[np.bool_]:
        """The entries of z that nothing penalises or limits."""
        return self._unchecked & np.isinf(self.net.lower) & np.isinf(self.net.upper)

    @cached_property
    def penalised(self) -> bool:
        """Whether no coefficient but an intercept could grow for ever at no cost."""
        endless = self._unchecked & np.isinf(self.net.upper - self.net.lower)
        return not self.layout.coefficients(endless).any()

    @property
    def predictor_scale(self) -> float:
        return self.target_size if self.loss.target == "real" else 1.0

    @property
    def slope_bound(self) -> float | None:
        """The steepest slope, where an option sets it in the target's units."""
        option = self.loss.option
        return getattr(self.spec, option) if option and self.loss.option_bounds_slope else None

    @property
    def variance(self) -> float:
        """Of a "count" with the target's mean, for a unit of dispersion."""
        setting = getattr(self.spec, self.loss.option) if self.loss.option else self.theta
        return self.loss.variance(self.target_mean, setting or np.inf)

    @property
    def slope_scale(self) -> float:
        if self.slope_bound is not None:
            return min(self.target_size, self.slope_bound)
        if self.loss.target == "count":
            damping = self.target_mean / self.variance
            return max(self.target_size * damping, 0.0 if self.spec.intercept else 1.0)
        return self.target_size if self.loss.smooth and not self.coding.classes else 1.0

    @property
    def curvature_scale(self) -> float:
        return self.slope_scale / self.predictor_scale

    @property
    def roundoff(self) -> Array:
        """The rounding error in a typical value of each scaled column."""
        own: Array = np.finfo(float).eps * (1 + np.abs(self.centres * self.factors))
        return own if self.mixed_roundoff is None else own + self.mixed_roundoff

    def objective_size(self, objective: float) -> float:
        """What the tolerance is a share of. A far target's own loss should not loosen the fit."""
        if self.target_spread is None:
            return abs(objective)
        slope = min(self.slope_scale, self.target_spread) if self.loss.smooth else 1.0
        return min(abs(objective), slope * self.target_spread)

    def start(self) -> Array:
        """The intercept-only model, or the nearest point that the constraints allow."""
        z = np.zeros(self.size)
        if self.spec.trials and not 0 < self.target_mean < 1:
            outcome = "a success" if self.target_mean else "a failure"
            raise InputError(f'every trial of "{self.spec.target}" is {outcome}; a fit needs both.')
        if self.loss.ordered:
            null = thresholds.of_shares(self.class_weights)
            z[INTERCEPT], self.layout.extras_of(z)[:] = -null[0] - self.offset_mean, np.diff(null)
        elif self.intercept:
            level = self.loss.intercept(self.target_mean) - self.target_centre - self.offset_mean
            self.layout.intercepts(z)[0] = level
        return self.step_penalty.prox(z, 1.0)

    def in_own_units(self, z: Array) -> tuple[Array, Array]:
        """For each class, the intercept and coefficients of the columns as the sites hold them."""
        coefficients = self.layout.coefficients(z) * self.factors
        # Rounding may have crossed a limit. Adding zero turns −0 into 0.
        coefficients = coefficients.clip(*limits(self.spec, self.coding)) * (self.factors > 0) + 0.0
        intercepts = self.layout.intercepts(z) + self.target_centre - coefficients @ self.centres
        if self.loss.target == "events":
            intercepts = np.zeros(1)
        return intercepts, coefficients if self.mixing is None else coefficients @ self.mixing.T

    def to_own_units(self) -> Array:
        """The matrix that takes z to the intercepts and coefficients of `in_own_units`."""
        units = np.diag(np.append(1.0, self.factors))
        units[INTERCEPT, COEFFICIENTS] = -self.centres * self.factors
        if self.mixing is not None:
            units[COEFFICIENTS, COEFFICIENTS] = self.mixing * self.factors
        return linalg.block_diag(*[units] * self.layout.classes, np.eye(self.layout.extras))

    def query(self, step: str, inputs: Inputs, fields: Iterable[Field]) -> Query:
        coordinates: dict[str, Array | float] = {
            "total_weight": self.total_weight,
            "centres": self.centres,
            "factors": self.factors,
            "target_centre": self.target_centre,
        }
        if self.theta is not None:
            coordinates["theta"] = self.theta
        if self.mixing is not None:
            mixed = self.mixed
            coordinates |= {"mixed": mixed.astype(float), "mixing": self.mixing[:, mixed]}
        return Query(step, self.coding, as_arrays({**coordinates, **inputs}), Layout(tuple(fields)))

    @property
    def _unchecked(self) -> np.typing.NDArray[np.bool_]:
        unchecked = (self.net.l1 == 0) & (self.net.l2 == 0)
        if isinstance(self.penalty, Coupled):
            unchecked[self.penalty.tied] = False
        return np.asarray(unchecked)


def as_arrays(inputs: Inputs) -> Arrays:
    return {name: np.asarray(value, np.float64) for name, value in inputs.items()}
