from splitfit_agent.linear.backend import Tensor, namespace


class Hinge:
    """max(0, 1 − te), for t = 2y − 1"""

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return namespace(e).clip(1 - self.kink(y) * e, 0, None)

    def kink(self, y: Tensor) -> Tensor:
        return 2 * y - 1

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return -y, 1 - y

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        return theta * self.kink(y)
