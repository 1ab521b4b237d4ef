from splitfit_agent.linear.backend import Tensor, namespace
from splitfit_agent.linear.losses.two_classes import against_the_class


class SquaredHinge:
    """max(0, 1 − te)², for t = 2y − 1"""

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return _shortfall(e, y) ** 2

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        return 2 * (1 - 2 * y) * _shortfall(e, y)

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        return 2 * namespace(e).sign(_shortfall(e, y))

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return against_the_class(y)

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        return theta**2 / 4 - abs(theta)


def _shortfall(e: Tensor, y: Tensor) -> Tensor:
    return namespace(e).clip(1 - (2 * y - 1) * e, 0, None)
