from dataclasses import dataclass

from splitfit_agent.linear.backend import Tensor, namespace


@dataclass(frozen=True)
class Quantile:
    """level·(y − e) where e is below y, and (1 − level)·(e − y) where it is above"""

    level: float

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return namespace(e).maximum(self.level * (y - e), (1 - self.level) * (e - y))

    def kink(self, y: Tensor) -> Tensor:
        return y

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        xp = namespace(y)
        return xp.full_like(y, -self.level), xp.full_like(y, 1 - self.level)

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        return theta * y
