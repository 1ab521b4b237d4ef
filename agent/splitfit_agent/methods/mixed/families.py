"""A row's loss above its least, and the derivatives that adaptive quadrature needs."""

from typing import Protocol

import numpy as np

from splitfit_agent.linear.backend.special import log_gamma, xlogx
from splitfit_agent.linear.losses.two_classes import log_choices
from splitfit_agent.methods.mixed.groups import Groups
from splitfit_core.arrays import Array

# A node this far out has no weight, and its terms must stay finite to be multiplied by that 0.
_LARGEST_LOG_MEAN = 150


class Family(Protocol):
    """Each has |third derivative| ≤ second, on which the search for a mode relies."""

    def __init__(self, groups: Groups) -> None: ...

    def saturated(self) -> float:
        """The log-likelihood at which every loss is 0."""

    def loss(self, e: Array) -> Array: ...

    def first_and_second(self, e: Array) -> tuple[Array, Array]: ...

    def third_and_fourth(self, e: Array) -> tuple[Array, Array]: ...


class Binomial:
    def __init__(self, groups: Groups) -> None:
        self._y, self._trials = groups.y, groups.trials
        self._entropy = -xlogx(groups.y) - xlogx(1 - groups.y)

    def saturated(self) -> float:
        return float(np.sum(log_choices(self._y, self._trials) - self._trials * self._entropy))

    def loss(self, e: Array) -> Array:
        linear = e * ((e > 0) - self._y)
        return np.asarray(self._trials * (np.log1p(np.exp(-np.abs(e))) + linear - self._entropy))

    def first_and_second(self, e: Array) -> tuple[Array, Array]:
        # The rarer outcome's chance keeps its digits in both tails.
        rarer = 1 / (1 + np.exp(np.abs(e)))
        slope = np.where(e > 0, 1 - self._y - rarer, rarer - self._y)
        return self._trials * slope, self._trials * rarer * (1 - rarer)

    def third_and_fourth(self, e: Array) -> tuple[Array, Array]:
        _, second = self.first_and_second(e)
        return -second * np.tanh(e / 2), second * (1 - 6 * second / self._trials)


class Poisson:
    def __init__(self, groups: Groups) -> None:
        self._y, self._some = groups.y, groups.y > 0
        self._log_y = np.log(groups.y + ~self._some)

    def saturated(self) -> float:
        return float(np.sum(self._y * (self._log_y - 1) - log_gamma(self._y + 1)))

    def loss(self, e: Array) -> Array:
        # In this form a large count's loss is not the difference of far larger numbers.
        excess = np.minimum(e, _LARGEST_LOG_MEAN) - self._log_y
        counted = self._y * (np.expm1(excess) - excess)
        return np.asarray(np.where(self._some, counted, np.exp(excess)))

    def first_and_second(self, e: Array) -> tuple[Array, Array]:
        mean = np.exp(np.minimum(e, _LARGEST_LOG_MEAN))
        return mean - self._y, mean

    def third_and_fourth(self, e: Array) -> tuple[Array, Array]:
        _, mean = self.first_and_second(e)
        return mean, mean


FAMILIES: dict[str, type[Family]] = {"logistic": Binomial, "poisson": Poisson}
