import math

from splitfit_agent.linear.backend import Tensor, namespace
from splitfit_agent.linear.backend.special import xlogx


class Poisson:
    """exp(e) − ye"""

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return namespace(e).exp(e) - y * e

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        return namespace(e).exp(e) - y

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        return namespace(e).exp(e)

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return -y, namespace(y).full_like(y, math.inf)

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        mean = theta + y
        return xlogx(mean) - mean
