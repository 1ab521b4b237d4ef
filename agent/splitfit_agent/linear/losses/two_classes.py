"""What two-class losses share. Their y is 0 or 1, or for some a share of successes."""

import math
from collections.abc import Callable

from splitfit_agent.linear.backend import Tensor, namespace, zeros_beside
from splitfit_agent.linear.backend.special import log_gamma
from splitfit_agent.linear.losses.kinds import SmoothLoss


class Binomial:
    """y·loss(e, 1) + (1 − y)·loss(e, 0). Where y is 0 or 1 it is the loss, at twice the cost."""

    trial: SmoothLoss

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return _blend(self.trial.value, e, y)

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        return _blend(self.trial.slope, e, y)

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        return _blend(self.trial.curvature, e, y)

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.trial.domain(y)


def _blend(of_trial: Callable[[Tensor, Tensor], Tensor], e: Tensor, y: Tensor) -> Tensor:
    failure = zeros_beside(y)
    return y * of_trial(e, failure + 1) + (1 - y) * of_trial(e, failure)


def against_the_class(y: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes of a loss that falls with the margin, and has no steepest point."""
    xp, zero = namespace(y), zeros_beside(y)
    return xp.where(y > 0, zero - math.inf, zero), xp.where(y < 1, zero + math.inf, zero)


def is_mixed(y: Tensor) -> Tensor:
    """The rows with both successes and failures."""
    return (y > 0) & (y < 1)


def log_choices(y: Tensor, trials: Tensor) -> Tensor:
    """log (trials choose successes), which the likelihood has and the loss leaves out."""
    return log_gamma(trials + 1) - log_gamma(trials * y + 1) - log_gamma(trials * (1 - y) + 1)
