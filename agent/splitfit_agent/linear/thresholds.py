"""An ordinal model at a site. z is one equation, and then the gaps between the thresholds.

The first threshold is held at 0, and the intercept moves in its place.
"""

import numpy as np

from splitfit_agent.linear.backend import (
    Tensor,
    beside,
    contiguous,
    namespace,
    to_numpy,
    zeros_beside,
)
from splitfit_agent.linear.backend.matrices import diagonal_matrix
from splitfit_agent.linear.class_design import ClassDesign
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.sparse_design import AnyDesign
from splitfit_core.calculus.ordinal import class_probabilities


class ThresholdDesign(ClassDesign):
    """Takes z to what the loss `Ordinal` reads: each row's two margins, and then every gap."""

    def __init__(self, design: AnyDesign, y: Tensor) -> None:
        super().__init__(design, y.shape[1])
        self._size, self.columns = design.columns, design.columns + y.shape[1] - 2
        # The gaps that add up to the threshold above each row's class, and to the one below it.
        self._upper = 1 - namespace(y).cumulative_sum(y, axis=1)[:, :-2]
        self._lower = self._upper - y[:, 1:-1]

    def times(self, v: Tensor) -> Tensor:
        xp, linear, gaps = namespace(v), self._design.times(v[: self._size]), v[self._size :]
        margins = xp.stack([self._upper @ gaps - linear, linear - self._lower @ gaps], axis=1)
        return xp.concat([margins, xp.broadcast_to(gaps, self._upper.shape)], axis=1)

    def transposed_times(self, u: Tensor) -> Tensor:
        xp, (of_linear, of_gaps) = namespace(u), self._pulled_back(u)
        return xp.concat([self._design.transposed_times(of_linear), xp.sum(of_gaps, axis=0)])

    def gram(self, weights: Tensor) -> Tensor:
        """`weights` has one for each entry of `times`."""
        upper, lower = weights[:, :1] * self._upper, weights[:, 1:2] * self._lower
        own = diagonal_matrix(namespace(weights).sum(weights[:, 2:], axis=0))
        corner = upper.T @ self._upper + lower.T @ self._lower + own
        return self._bordered(weights[:, 0] + weights[:, 1], -upper - lower, corner)

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        xp = namespace(weights)
        gaps = weights[:, :1] * self._upper + weights[:, 1:2] * self._lower + weights[:, 2:]
        linear = self._design.gram_diagonal(weights[:, 0] + weights[:, 1])
        return xp.concat([linear, xp.sum(gaps, axis=0)])

    def outer_products(self, u: Tensor) -> Tensor:
        """The sum over rows of ggᵀ, where g is a row's part of `transposed_times(u)`."""
        of_linear, of_gaps = self._pulled_back(u)
        return self._bordered(of_linear**2, of_linear[:, None] * of_gaps, of_gaps.T @ of_gaps)

    def _pulled_back(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return u[:, 1] - u[:, 0], u[:, :1] * self._upper - u[:, 1:2] * self._lower + u[:, 2:]

    def _bordered(self, of_linear: Tensor, crossed: Tensor, corner: Tensor) -> Tensor:
        size, gram = self._size, zeros_beside(corner, self.columns, self.columns)
        gram[:size, :size], gram[size:, size:] = self._design.gram(of_linear), corner
        for at, part in enumerate(crossed.T, size):
            gram[at, :size] = gram[:size, at] = self._design.transposed_times(contiguous(part))
        return gram


class OrdinalProblem(LocalProblem):
    """Its loss has a term for each entry of a row's predictor, so no curvature couples two."""

    def bent(self, curvatures: Tensor, change: Tensor) -> Tensor:
        return curvatures * change

    def within_domain(self, theta: Tensor) -> Tensor:
        return self.xp.clip(theta, *self.loss.domain(self.y))

    def misclassified(self, e: Tensor) -> Tensor:
        """By the likeliest class. If no row is, the predictor puts all classes in order."""
        entries, own = to_numpy(e), to_numpy(self.y).argmax(axis=1)[:, None]
        thresholds = np.cumsum(np.pad(entries[:, 2:], ((0, 0), (1, 0))), axis=1)
        above = np.take_along_axis(thresholds, own.clip(max=thresholds.shape[1] - 1), axis=1)
        chances = class_probabilities(thresholds - above + entries[:, :1])
        beaten = chances < np.take_along_axis(chances, own, axis=1)
        return beside(e, np.count_nonzero(~beaten, axis=1) > 1) > 0


def with_thresholds(problem: LocalProblem, design: AnyDesign) -> LocalProblem:
    """From the problem as a multinomial one would have it, and the design of one equation."""
    y = problem.y
    offset = problem.offset
    if not isinstance(offset, float):
        offset = problem.xp.zeros_like(y)
        offset[:, 0], offset[:, 1] = -problem.offset, problem.offset
    rest = problem.loss, problem.rule, problem.weights, offset
    return OrdinalProblem(ThresholdDesign(design, y), y, *rest, clusters=problem.clusters)
