import math

from splitfit_agent.linear.backend import Tensor, namespace


class Squared:
    """(e − y)² / 2"""

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return (e - y) ** 2 / 2

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        return e - y

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        return namespace(e).ones_like(e)

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        xp = namespace(y)
        return xp.full_like(y, -math.inf), xp.full_like(y, math.inf)

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        return theta * (theta / 2 + y)
