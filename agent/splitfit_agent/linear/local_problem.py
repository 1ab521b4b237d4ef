"""A site's term of the objective: f(v) = Σ_rows weight · loss(Av + offset, y)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.linear.backend import Tensor, beside, equal, namespace
from splitfit_agent.linear.class_design import ClassDesign
from splitfit_agent.linear.losses.built_in.negative_binomial import NegativeBinomial
from splitfit_agent.linear.losses.kinds import Differentiable, KinkedLoss, Loss, Smoothable
from splitfit_agent.linear.losses.smoothed import SmoothedKink
from splitfit_agent.linear.sparse_design import AnyDesign
from splitfit_core.arrays import Arrays
from splitfit_core.errors import SplitfitError
from splitfit_core.job.losses import LEAST_THETA, LossRule

Cached = TypeVar("Cached")


@dataclass
class LocalProblem:
    design: AnyDesign | ClassDesign
    y: Tensor
    loss: Loss
    rule: LossRule
    weights: Tensor
    """Over all sites they sum to 1. A held-out row has none."""
    offset: Tensor | float = 0.0
    trials: Tensor | None = field(default=None, kw_only=True)
    """Under --trials. They are a factor of the weights."""
    clusters: NDArray[np.intp] | None = field(default=None, kw_only=True)
    """Each row's, numbered from 0."""
    _cache: dict[str, tuple[Tensor, Any]] = field(default_factory=dict, init=False)
    _predictors: list[tuple[Tensor, Tensor]] = field(default_factory=list, init=False)

    @cached_property
    def xp(self) -> Any:
        """The functions of the problem's back end."""
        return namespace(self.y)

    @property
    def share(self) -> float:
        return float(self.xp.sum(self.weights))

    @cached_property
    def conjugate_at_zero(self) -> Tensor:
        """Minus the least loss that each row could have."""
        return self.loss.conjugate(self.xp.zeros_like(self.y), self.y)

    def at_theta(self, theta: float) -> "LocalProblem":
        """A negative binomial's problem has no loss but NaN until it is given this."""
        # At θ near −k the sums would be counts of the rows above k.
        if not self.rule.has_theta or not theta >= LEAST_THETA:
            raise SplitfitError("the request holds a θ that is out of range.")
        key = beside(self.y, theta)
        return self.cached("theta", key, lambda: replace(self, loss=NegativeBinomial(theta)))

    def tensors(self, arrays: Arrays) -> dict[str, Tensor]:
        return {name: beside(self.y, array) for name, array in arrays.items()}

    def predictor(self, z: Tensor) -> Tensor:
        """The caller must not change it."""
        # A round asks about its own z and the last round's, each several times.
        known = [pair for pair in self._predictors if equal(pair[0], z)]
        if not known:
            known = [(z, self.design.times(z) + self.offset)]
            self._predictors = known + self._predictors[:1]
        return known[0][1]

    def smooth_loss(self, width: Tensor | None, duals: Tensor | None = None) -> Differentiable:
        if isinstance(self.loss, KinkedLoss):
            assert width is not None
            return SmoothedKink(self.loss, float(width), duals)
        if width is not None and isinstance(self.loss, Smoothable):
            return self.loss.smoothed(float(width), duals)
        return self.loss

    def total(self, row_values: Tensor) -> Tensor:
        return self.xp.sum(self.weighted(row_values))

    def count(self, chosen: Tensor) -> Tensor:
        return self.xp.count_nonzero(self.weighted(chosen))

    def weighted(self, row_values: Tensor) -> Tensor:
        return self.weights[:, *[None] * (row_values.ndim - 1)] * row_values

    def gradient(self, slopes: Tensor) -> Tensor:
        return self.design.transposed_times(self.weighted(slopes))

    def shared_gradient(self, slopes: Tensor) -> Tensor:
        """At z, where the x-update and the evaluation both want it."""
        return self.cached("gradient", slopes, lambda: self.gradient(slopes))

    def slope_change(self, curvatures: Tensor, v: Tensor) -> Tensor:
        """How much each row's slope changes along v."""
        return self.bent(curvatures, self.design.times(v))

    def bent(self, curvatures: Tensor, change: Tensor) -> Tensor:
        """Each row's curvature times a change in its predictor."""
        if change.ndim == 1:
            return curvatures * change
        return self.xp.sum(curvatures * change[:, None], axis=2)

    def hessian(self, curvatures: Tensor) -> Tensor:
        # The evaluation, the x-update and the next round's metric all want the same one.
        return self.cached(
            "hessian", curvatures, lambda: self.design.gram(self.weighted(curvatures))
        )

    def hessian_rows(self, curvatures: Tensor, columns: Tensor, first: int) -> Tensor:
        """From row `first` on, the Hessian of those columns."""
        assert not isinstance(self.design, ClassDesign)
        return self.design.gram_rows(self.weighted(curvatures), columns, first)

    def hessian_diagonal(self, curvatures: Tensor) -> Tensor:
        return self.design.gram_diagonal(self.weighted(curvatures))

    def within_domain(self, theta: Tensor) -> Tensor:
        xp = self.xp
        theta = xp.clip(theta, *self.loss.domain(self.y))
        if theta.ndim == 1:
            return theta
        others = theta * (1 - self.y)
        others /= xp.clip(xp.sum(others, axis=1, keepdims=True), 1, None)
        return others - self.y * xp.clip(xp.sum(others, axis=1, keepdims=True), None, 1)

    def misclassified(self, e: Tensor) -> Tensor:
        """A tie is a miss."""
        if e.ndim == 1:
            return (2 * self.y - 1) * e <= 0
        own = self.xp.sum(e * self.y, axis=1, keepdims=True)
        return self.xp.count_nonzero(e >= own, axis=1) > 1

    def cached(self, name: str, key: Tensor, compute: Callable[[], Cached]) -> Cached:
        """`compute` must depend on `key` alone, so that a restart changes no reply."""
        if name not in self._cache or not equal(self._cache[name][0], key):
            # The old value may be large, and must not be held beside the new.
            self._cache.pop(name, None)
            self._cache[name] = key, compute()
        value: Cached = self._cache[name][1]
        return value
