from splitfit_agent.linear.backend import Tensor
from splitfit_agent.linear.backend.special import log_sigmoid, sigmoid, xlogx
from splitfit_agent.linear.losses.two_classes import Binomial


class Logistic:
    """log(1 + exp e) − ye, written in the margin te (t = 2y − 1) so that its tails keep digits."""

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return -log_sigmoid((2 * y - 1) * e)

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        t = 2 * y - 1
        return -t * sigmoid(-t * e)

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        return sigmoid(e) * sigmoid(-e)

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return -y, 1 - y

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        miss = abs(theta)
        return xlogx(miss) + xlogx(1 - miss)


class BinomialLogistic(Binomial):
    trial = Logistic()

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        success, failure = y + theta, (1 - y) - theta
        return xlogx(success) + xlogx(failure)
