"""A Cox model at a site. Its baseline hazards are its own, so no risk set spans two sites."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from splitfit_agent.linear.backend import Tensor, beside, equal, to_numpy, zeros_beside
from splitfit_agent.linear.backend.matrices import diagonal
from splitfit_agent.linear.cox.partial_likelihood import PartialLikelihood, Ties
from splitfit_agent.linear.cox.risk_sets import RiskSets
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.tables.events import Times
from splitfit_core.arrays import Array

# The risk sets' means of all columns are held at once up to this size, which is 256 MB.
_MOST_MEANS = 2**25
# A variance is a mean square less a squared mean, and may fall below 0 by this share of the first.
_ROUNDING = 1e-14


class Cox:
    """The loss of rows whose terms are not their own: each depends on every predictor."""

    def __init__(self, ties: Ties, total_weight: float) -> None:
        # The weights are shares of the pool's, and the likelihood is that of the weights as given.
        self.ties, self._log_unit = ties, math.log(total_weight)
        self._latest: list[tuple[Tensor, PartialLikelihood]] = []

    def at(self, e: Tensor) -> PartialLikelihood:
        # A round asks about its own z and the last round's, each several times.
        known = [pair for pair in self._latest if pair[0] is e or equal(pair[0], e)]
        if not known:
            known = [(e, PartialLikelihood(self.ties, to_numpy(e)))]
            self._latest = known + self._latest[:1]
        return known[0][1]

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return self._at_events(self.at(e).values(), y)

    def least_value(self, y: Tensor) -> Tensor:
        return self._at_events(self.ties.least_values(), y)

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        return beside(y, self.at(e).slopes())

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        """It is a matrix over all rows. So e stands for it, and `CoxProblem` applies it."""
        return e

    def _at_events(self, values: Array, y: Tensor) -> Tensor:
        of_rows = np.zeros(len(y))
        of_rows[self.ties.sets.events] = values + self._log_unit
        return beside(y, of_rows)


@dataclass
class CoxProblem(LocalProblem):
    """y is 1 for an event. Whatever takes `curvatures` is given the predictor in their place."""

    loss: Cox = field(init=False)  # type: ignore[assignment]
    times: Times = field(kw_only=True)
    total_weight: float = field(kw_only=True)

    def __post_init__(self) -> None:
        weights = to_numpy(self.weights)
        self.sets = RiskSets(self.times, (to_numpy(self.y) > 0) & (weights > 0))
        self.loss = Cox(Ties(self.sets, weights), self.total_weight)

    @property
    def least_loss(self) -> Tensor:
        return self.total(self.loss.least_value(self.y))

    def at(self, e: Tensor) -> PartialLikelihood:
        return self.loss.at(e)

    def columns(self, places: Iterable[int] | None = None) -> Iterator[Array]:
        """Of the design. Taken one at a time, they need no copy of it."""
        for place in range(self.design.columns) if places is None else places:
            unit = zeros_beside(self.y, self.design.columns)
            unit[place] = 1.0
            yield to_numpy(self.design.times(unit))

    def bent(self, curvatures: Tensor, change: Tensor) -> Tensor:
        return beside(change, self.at(curvatures).bent(to_numpy(change)))

    def hessian(self, curvatures: Tensor) -> Tensor:
        def semidefinite() -> Tensor:
            hessian = self.information(self.at(curvatures))
            diagonal(hessian)[...] += _ROUNDING * self.hessian_diagonal(curvatures)
            return hessian

        return self.cached("hessian", curvatures, semidefinite)

    def information(self, at: PartialLikelihood, factors: Array | float = 1.0) -> Tensor:
        """The sum of the columns' covariances in each term, times its weight and its factor."""
        size, terms, factors = self.design.columns, len(self.sets.events), factors * at.contested
        if size * terms > _MOST_MEANS:
            return self._by_column(at, factors, range(size))
        means = np.empty((size, terms))
        for row, column in zip(means, self.columns(), strict=True):
            row[:] = at.means(column)
        gram = self.design.gram(self.weighted(beside(self.y, at.spread(factors))))
        return gram - beside(gram, (means * (at.term_weights * factors)) @ means.T)

    def hessian_rows(self, curvatures: Tensor, columns: Tensor, first: int) -> Tensor:
        at, places = self.at(curvatures), to_numpy(columns)[first:].tolist()
        return self._by_column(at, at.contested, places, columns)

    def hessian_diagonal(self, curvatures: Tensor) -> Tensor:
        """An upper bound, which serves a metric as well, and takes one pass for all columns."""
        return self.design.gram_diagonal(
            self.weighted(beside(self.y, self.at(curvatures).expected))
        )

    def gradient_spread(self, e: Tensor) -> Array:
        """As coxph has it, from the score residuals of rows or of clusters."""
        at, weights = self.at(e), to_numpy(self.weights)
        residuals = (weights * at.score_residuals(column) for column in self.columns())
        if (clusters := self.clusters) is not None:
            residuals = (np.bincount(clusters, each) for each in residuals)
        gradients = np.array(list(residuals))
        return np.asarray(gradients @ gradients.T)

    def _by_column(
        self,
        at: PartialLikelihood,
        factors: Array,
        places: Iterable[int],
        kept: Tensor = slice(None),
    ) -> Tensor:
        expected = at.spread(factors)
        bent = (expected * v - at.spread(factors * at.means(v)) for v in self.columns(places))
        return self.xp.stack([self.gradient(beside(self.y, each))[kept] for each in bent])
