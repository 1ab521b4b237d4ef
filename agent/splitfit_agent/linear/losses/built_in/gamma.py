import math

from splitfit_agent.linear.backend import Tensor, namespace
from splitfit_agent.linear.backend.special import xlogx


class Gamma:
    """y/μ − log(y/μ) − 1 for μ = exp e: half the deviance, which has no units."""

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        xp = namespace(e)
        excess = xp.log(y) - e
        return xp.expm1(excess) - excess

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        xp = namespace(e)
        return -xp.expm1(xp.log(y) - e)

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        xp = namespace(e)
        return xp.exp(xp.log(y) - e)

    def information(self, e: Tensor) -> Tensor:
        return namespace(e).ones_like(e)

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        xp = namespace(y)
        return xp.full_like(y, -math.inf), xp.ones_like(y)

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        return theta * (1 + namespace(y).log(y)) + xlogx(1 - theta)
