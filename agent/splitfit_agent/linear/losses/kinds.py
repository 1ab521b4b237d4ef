"""What a loss has to provide."""

from typing import Protocol, runtime_checkable

from splitfit_agent.linear.backend import Tensor


class _ConvexLoss(Protocol):
    def value(self, e: Tensor, y: Tensor) -> Tensor: ...

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The least and greatest slope. The conjugate is finite between them, and they hold 0."""

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        """sup over e of θe − value(e), for θ in the domain."""


class Differentiable(Protocol):
    def value(self, e: Tensor, y: Tensor) -> Tensor: ...

    def slope(self, e: Tensor, y: Tensor) -> Tensor: ...

    def curvature(self, e: Tensor, y: Tensor) -> Tensor: ...


class SmoothLoss(_ConvexLoss, Differentiable, Protocol): ...


@runtime_checkable
class KinkedLoss(_ConvexLoss, Protocol):
    """Two straight lines that meet at zero loss, with slopes that differ by 1."""

    def kink(self, y: Tensor) -> Tensor: ...


@runtime_checkable
class Smoothable(Protocol):
    """A smooth loss with linear pieces also gives a form that has curvature everywhere."""

    def smoothed(self, width: float, duals: Tensor | None) -> Differentiable: ...


@runtime_checkable
class Informative(Protocol):
    """A likelihood whose curvature depends on y also gives the curvature's mean over y."""

    def information(self, e: Tensor) -> Tensor: ...


Loss = SmoothLoss | KinkedLoss
