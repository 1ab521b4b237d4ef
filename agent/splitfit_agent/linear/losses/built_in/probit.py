import math

from splitfit_agent.linear.backend import Tensor, namespace, quiet
from splitfit_agent.linear.backend.special import erfcx, log_ndtr, ndtri
from splitfit_agent.linear.losses.two_classes import Binomial, against_the_class, is_mixed

# Enough to halve the widest bracket down to rounding. Newton's steps take about five.
_MOST_STEPS = 200
# The conjugate's error is the square of this.
_CLOSE = 1e-8
# The normal hazard φ/Φ at m is within this of max(−m, 0).
_HAZARD_AT_ZERO = 0.8


class Probit:
    """−log Φ(te), for t = 2y − 1"""

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return -log_ndtr((2 * y - 1) * e)

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        t = 2 * y - 1
        return -t * namespace(e).exp(_log_hazard(t * e))

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        xp, margin = namespace(e), (2 * y - 1) * e
        hazard = xp.exp(_log_hazard(margin))
        return xp.clip(hazard * (hazard + margin), 0, 1)

    def information(self, e: Tensor) -> Tensor:
        return namespace(e).exp(_log_hazard(e) + _log_hazard(-e))

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return against_the_class(y)

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        # There is no closed form. log φ/Φ is concave, so Newton's method falls from above to the
        # margin that has this slope.
        xp = namespace(theta)
        size = xp.clip(abs(theta), 1e-300, None)
        margin = xp.where(size < 1, xp.sqrt(xp.clip(-2 * xp.log(size), 0, None)), 1 - size)
        for _ in range(50):
            log_hazard = _log_hazard(margin)
            step = (log_hazard - xp.log(size)) / xp.clip(xp.exp(log_hazard) + margin, 1e-6, None)
            margin = margin + step
            if not xp.any(abs(step) > 1e-7):
                break
        return log_ndtr(margin) - abs(theta) * margin


class BinomialProbit(Binomial):
    trial = Probit()
    information = trial.information

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        mixed, conjugate = is_mixed(y), namespace(y).empty_like(theta)
        conjugate[~mixed] = self.trial.conjugate(theta[~mixed], y[~mixed])
        theta, y = theta[mixed], y[mixed]
        e = self._with_slope(theta, y)
        conjugate[mixed] = theta * e - self.value(e, y)
        return conjugate

    @quiet
    def _with_slope(self, theta: Tensor, y: Tensor) -> Tensor:
        """Newton's method, with bisection for a step that leaves the bracket."""
        xp = namespace(y)
        low = (xp.clip(theta, None, 0) - _HAZARD_AT_ZERO) / y
        high = (xp.clip(theta, 0, None) + _HAZARD_AT_ZERO) / (1 - y)
        e = xp.clip(ndtri(y), low, high)
        found, rows = xp.empty_like(e), xp.arange(len(y), device=y.device)
        for _ in range(_MOST_STEPS):
            excess = self.slope(e, y) - theta
            low, high = xp.where(excess < 0, e, low), xp.where(excess > 0, e, high)
            newton = e - excess / self.curvature(e, y)
            # The ends may be many powers of ten apart.
            middle = xp.sinh((xp.asinh(low) + xp.asinh(high)) / 2)
            following = xp.where((low <= newton) & (newton <= high), newton, middle)
            found[rows] = following
            moving = abs(following - e) > _CLOSE * (1 + abs(e))
            if not xp.any(moving):
                break
            rows, e, low, high, theta, y = (
                each[moving] for each in (rows, following, low, high, theta, y)
            )
        return found


def _log_hazard(margin: Tensor) -> Tensor:
    """log φ/Φ. Far below zero the two logarithms would cancel, and erfcx gives their ratio."""
    xp = namespace(margin)
    below = math.sqrt(2 / math.pi) / erfcx(-xp.clip(margin, None, 0) / math.sqrt(2))
    above = -(margin**2 + math.log(2 * math.pi)) / 2 - log_ndtr(margin)
    return xp.where(margin < 0, xp.log(below), above)
