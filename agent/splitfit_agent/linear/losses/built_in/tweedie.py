import math
from dataclasses import dataclass

from splitfit_agent.linear.backend import Tensor, namespace, quiet
from splitfit_agent.linear.backend.special import xlogx

# Newton's steps take about five, and thirty for a power within rounding of 1 or 2.
_MOST_STEPS = 100
# The conjugate's error is the square of this.
_CLOSE = 1e-8


@dataclass(frozen=True)
class Tweedie:
    """Half the deviance for a variance of μ^power, with μ = exp e. It is convex from 1 to 2.

    For a = power − 1, b = 2 − power and s = log(μ/y), that is
    y^b·(expm1(−as)/a + expm1(bs)/b), or μ^b/b where y is 0.
    """

    power: float

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        xp, a, b = namespace(e), self.power - 1, 2 - self.power
        s = e - _log(y)
        positive = y**b * (xp.expm1(-a * s * (y > 0)) / a + xp.expm1(b * s) / b)
        return xp.where(y > 0, positive, xp.exp(b * e) / b)

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        return self.information(e) - self._target_term(e, y)

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        return (2 - self.power) * self.information(e) + (self.power - 1) * self._target_term(e, y)

    def information(self, e: Tensor) -> Tensor:
        return namespace(e).exp((2 - self.power) * e)

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        xp = namespace(y)
        endless = xp.full_like(y, math.inf)
        return xp.where(y > 0, -endless, xp.zeros_like(y)), endless

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        xp, b, log_y = namespace(y), 2 - self.power, _log(y)
        e = log_y + self._with_slope(theta * xp.exp(-b * log_y))
        at_zero = (xlogx(abs(theta)) - theta) / b
        return xp.where(y > 0, theta * e - self.value(e, y), at_zero)

    def _target_term(self, e: Tensor, y: Tensor) -> Tensor:
        # Where y is 0, e may fall without end.
        return y * namespace(e).exp((1 - self.power) * e * (y > 0))

    @quiet
    def _with_slope(self, t: Tensor) -> Tensor:
        """The s at which exp(bs) − exp(−as) = t. There is no closed form.

        Its size u solves cu = log(|t| + exp(−(1 − c)u)), for c = b if t > 0 and a otherwise. The
        difference of the sides is concave, so Newton's method rises to the root from below.
        """
        xp, log_t = namespace(t), namespace(t).log(abs(t))
        c = xp.where(t > 0, xp.full_like(t, 2 - self.power), xp.full_like(t, self.power - 1))
        u = xp.clip(log_t / c, 0, None)
        for _ in range(_MOST_STEPS):
            side = xp.logaddexp(log_t, (c - 1) * u)
            step = (side - c * u) / (c + (1 - c) * xp.exp((c - 1) * u - side))
            u = u + step
            if not xp.any(abs(step) > _CLOSE * (1 + u)):
                break
        return xp.sign(t) * u


def _log(y: Tensor) -> Tensor:
    """It is 0 at 0."""
    xp = namespace(y)
    return xp.log(xp.where(y > 0, y, xp.ones_like(y)))
