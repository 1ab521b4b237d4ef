from dataclasses import dataclass

from splitfit_agent.linear.backend import Tensor, namespace


@dataclass(frozen=True)
class Huber:
    """r²/2 where |r| ≤ δ, and δ(|r| − δ/2) beyond, for r = e − y"""

    delta: float

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        slope = self.slope(e, y)
        return slope * (e - y - slope / 2)

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        return namespace(e).clip(e - y, -self.delta, self.delta)

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        return namespace(e).astype(abs(e - y) <= self.delta, e.dtype)

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        xp = namespace(y)
        return xp.full_like(y, -self.delta), xp.full_like(y, self.delta)

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        return theta * (theta / 2 + y)

    def smoothed(self, width: float, duals: Tensor | None) -> "SmoothedHuber":
        return SmoothedHuber(self, width, duals)


@dataclass(frozen=True)
class SmoothedHuber:
    """Huber's slope is (|r + δ| − |r − δ|)/2. This smooths both, as `SmoothedKink` does one."""

    loss: Huber
    width: float
    duals: Tensor | None = None

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        r, delta, (up, down) = e - y, self.loss.delta, self._lengths(e - y)
        angles = namespace(e).asinh(self._cross(r, up, down))
        return r * self.slope(e, y) / 2 + (delta * (up + down) + self.width**2 * angles) / 4

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        up, down = self._lengths(e - y)
        return 2 * self.loss.delta * (e - y) / (up + down)

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        r, delta, (up, down) = e - y, self.loss.delta, self._lengths(e - y)
        curvature = self._cross(r, up, down) * self.width**2 / (2 * up * down)
        if self.duals is None:
            return curvature
        lag = (self.slope(e, y) - self.duals) * r / ((up + down) / 2) ** 2
        return curvature + namespace(e).clip(lag, 0, None) * (abs(r) > delta)

    def _cross(self, r: Tensor, up: Tensor, down: Tensor) -> Tensor:
        """((r + δ)·down − (r − δ)·up)/width², in forms that do not cancel when δ is small."""
        delta = self.loss.delta
        first, second = (r + delta) * down, (r - delta) * up
        inside = (first - second) / self.width**2
        return namespace(r).where(abs(r) > delta, 4 * delta * r / (first + second), inside)

    def _lengths(self, r: Tensor) -> tuple[Tensor, Tensor]:
        up, down = r + self.loss.delta, r - self.loss.delta
        xp = namespace(r)
        return xp.sqrt(up**2 + self.width**2), xp.sqrt(down**2 + self.width**2)
