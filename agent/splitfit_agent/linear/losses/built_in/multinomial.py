from splitfit_agent.linear.backend import Tensor, namespace
from splitfit_agent.linear.backend.matrices import diagonal
from splitfit_agent.linear.backend.special import log_softmax, softmax, xlogx


class Multinomial:
    """log Σ_k exp(e_k) − e_y. A row's e and y have an entry for each class, and y is 0 or 1."""

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return -namespace(e).sum(log_softmax(e) * y, axis=1)

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        # A row's own class gets the sum of the others, where p − 1 would lose its digits.
        others = softmax(e) * (1 - y)
        return others - y * namespace(e).sum(others, axis=1, keepdims=True)

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        """A matrix for each row."""
        p = softmax(e)
        curvature = -p[:, :, None] * p[:, None, :]
        diagonal(curvature)[...] = 0.0
        diagonal(curvature)[...] = -namespace(e).sum(curvature, axis=2)
        return curvature

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """θ must also sum to 0 over the classes."""
        return -y, 1 - y

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        return namespace(y).sum(xlogx(theta + y), axis=1)
