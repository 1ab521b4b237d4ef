"""A loss that a user wrote in torch. Its derivatives come from autograd."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch

from splitfit_agent.linear.backend import Tensor, is_numpy
from splitfit_core.errors import InputError


def _in_torch(method: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a method take and give NumPy's arrays too."""

    @wraps(method)
    def converting(self: "CustomLoss", *arrays: Tensor) -> Any:
        if not is_numpy(arrays[0]):
            return method(self, *arrays)
        result = method(self, *(torch.tensor(each, device="cpu") for each in arrays))
        if isinstance(result, tuple):
            return tuple(each.numpy() for each in result)
        return None if result is None else result.numpy()

    return converting


class CustomLoss:
    def __init__(self, own: Any) -> None:
        self._own = own

    @_in_torch
    def value(self, e: Tensor, y: Tensor) -> Tensor:
        return self._own.value(e, y)

    @_in_torch
    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        return self._derivatives(e, y)[0].detach()

    @_in_torch
    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        slope, e = self._derivatives(e, y)
        with torch.enable_grad():
            return torch.autograd.grad(slope.sum(), e)[0].clamp(min=0)

    @_in_torch
    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        ends = self._own.domain(y) if hasattr(self._own, "domain") else (-torch.inf, torch.inf)
        return torch.zeros_like(y) + ends[0], torch.zeros_like(y) + ends[1]

    @_in_torch
    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        return self._own.conjugate(theta, y)

    @_in_torch
    def check(self, y: Tensor) -> None:
        """A wrong conjugate would give a false certificate, so it is held to Fenchel–Young."""
        e = torch.linspace(-3, 3, len(y), dtype=y.dtype, device=y.device)
        theta, value = self.slope(e, y), self.value(e, y)
        miss = value + self.conjugate(theta.clamp(*self.domain(y)), y) - theta * e
        if not (miss.abs() <= 1e-7 * (1 + value.abs() + (theta * y).abs())).all():
            raise InputError("the loss's value, domain and conjugate do not agree.")

    def _derivatives(self, e: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            e = e.detach().requires_grad_()
            return torch.autograd.grad(self.value(e, y).sum(), e, create_graph=True)[0], e
