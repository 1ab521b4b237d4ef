from dataclasses import dataclass

from splitfit_agent.linear.backend import Tensor, namespace
from splitfit_agent.linear.backend.special import stirling_error, xlogx

# Below this, five terms of the series for r − log(1 + r) give every digit.
_SMALL = 1e-3


@dataclass(frozen=True)
class NegativeBinomial:
    """y·log(y/μ) − (y + θ)·log((y + θ)/(μ + θ)) for μ = exp e: half the deviance at a fixed θ.

    The variance is μ + μ²/θ. Every formula keeps its digits as θ runs to infinity, where
    differences of log Γ or of digamma would lose them all.
    """

    theta: float

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        theta, mean, some = self.theta, namespace(e).exp(e), _one_for_zero(y)
        # The two large terms are joined, as they nearly cancel for large counts.
        joined = _log_ratio(some * (mean + theta), mean * (some + theta), theta * (some - mean))
        joined = namespace(e).where(y > 0, y * joined, y)
        return joined - theta * _log_ratio(y + theta, mean + theta, y - mean)

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        mean = namespace(e).exp(e)
        return (mean - y) / (1 + mean / self.theta)

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        return self.information(e) * (y + self.theta) / (namespace(e).exp(e) + self.theta)

    def information(self, e: Tensor) -> Tensor:
        return 1 / (namespace(e).exp(-e) + 1 / self.theta)

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return -y, namespace(y).full_like(y, self.theta)

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        """Here, as for every loss, `theta` is the slope."""
        xp, some = namespace(y), _one_for_zero(y)
        counted = xp.where(y > 0, theta * xp.log(some) + _entropy(some, theta), xlogx(abs(theta)))
        return counted + _entropy(xp.full_like(y, self.theta), -theta)

    def log_constant(self, y: Tensor) -> Tensor:
        """What minus the log-likelihood has, and the loss leaves out."""
        xp, some = namespace(y), _one_for_zero(y)
        of_poisson = (xp.log(2 * xp.pi * some) / 2 + stirling_error(some)) * (y > 0)
        return of_poisson + xp.log1p(y / self.theta) / 2 - self._stirling_rise(y, 0)

    def theta_slope(self, e: Tensor, y: Tensor) -> Tensor:
        """The derivative in θ of minus the log-likelihood."""
        xp, theta, mean = namespace(e), self.theta, namespace(e).exp(e)
        r = (y - mean) / (mean + theta)
        series = r**2 * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r * (1 / 5 - r / 6))))
        misfit = xp.where(
            abs(r) < _SMALL, series, r - _log_ratio(y + theta, mean + theta, y - mean)
        )
        return misfit - y / (2 * theta * (y + theta)) - self._stirling_rise(y, 1)

    def theta_curvature(self, e: Tensor, y: Tensor) -> Tensor:
        theta, mean = self.theta, namespace(e).exp(e)
        misfit = ((y - mean) / (mean + theta)) ** 2 / (y + theta)
        spread = y * (y + 2 * theta) / (theta * (y + theta)) ** 2 / 2
        return spread - misfit - self._stirling_rise(y, 2)

    def slope_by_theta(self, e: Tensor, y: Tensor) -> Tensor:
        return self.slope(e, y) * self.information(e) / self.theta**2

    def _stirling_rise(self, y: Tensor, derivative: int) -> Tensor:
        theta = namespace(y).full_like(y[:1], self.theta)
        return stirling_error(y + theta, derivative) - stirling_error(theta, derivative)


def _one_for_zero(y: Tensor) -> Tensor:
    xp = namespace(y)
    return xp.where(y > 0, y, xp.ones_like(y))


def _log_ratio(a: Tensor, b: Tensor, difference: Tensor) -> Tensor:
    """log(a/b), given a − b with all its digits."""
    xp = namespace(a)
    return xp.sign(difference) * xp.log1p(abs(difference) / xp.minimum(a, b))


def _entropy(a: Tensor, change: Tensor) -> Tensor:
    """(a + change)·log(1 + change/a), which is 0 at change = −a."""
    xp, ratio = namespace(a), change / a
    return (a + change) * xp.log1p(xp.where(ratio > -1, ratio, xp.zeros_like(ratio)))
