from splitfit_agent.linear.backend import Tensor, namespace
from splitfit_agent.linear.backend.special import xlogx
from splitfit_agent.linear.losses.two_classes import against_the_class


class Exponential:
    """exp(−te), for t = 2y − 1"""

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return namespace(e).exp((1 - 2 * y) * e)

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        return (1 - 2 * y) * self.value(e, y)

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        return self.value(e, y)

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return against_the_class(y)

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        return xlogx(abs(theta)) - abs(theta)
