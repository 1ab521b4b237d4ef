"""A kinked loss, rounded off over a width so that Newton steps work."""

from dataclasses import dataclass

from splitfit_agent.linear.backend import Tensor, namespace
from splitfit_agent.linear.losses.kinds import KinkedLoss


@dataclass(frozen=True)
class SmoothedKink:
    """A kinked loss is c·r + |r|/2 in r = e − kink. This has √(r² + width²) for |r|.

    Given an estimate of each row's optimal slope in `duals`, the curvature is that of the
    primal-dual Newton method (Chan, Golub and Mulet 1999). It takes full steps at small widths,
    where the true curvature, nearly zero away from the kink, would overshoot.
    """

    loss: KinkedLoss
    width: float
    duals: Tensor | None = None

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        r, length = self._distance(e, y)
        return self._middle(y) * r + length / 2

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        r, length = self._distance(e, y)
        return self._middle(y) + r / length / 2

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        r, length = self._distance(e, y)
        side = r / length if self.duals is None else 2 * (self.duals - self._middle(y))
        # 1 − side·r/length, in a form that does not cancel.
        xp = namespace(e)
        numerator = self.width**2 / (length + abs(r)) + xp.clip(abs(r) - side * r, 0, None)
        return numerator / length**2 / 2

    def _middle(self, y: Tensor) -> Tensor:
        return self.loss.domain(y)[0] + 0.5

    def _distance(self, e: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        r = e - self.loss.kink(y)
        return r, namespace(r).sqrt(r**2 + self.width**2)
