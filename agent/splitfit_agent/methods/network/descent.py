"""A round's local steps on f(x) + (ρ/2)‖x − anchor‖², from whatever gives the gradients of f."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from splitfit_agent.methods.network.learner import Learner
from splitfit_core.columns.tensors import length, split

Gradients = Iterable[Tensor]
"""One item for each step: the loss, with its gradient left in each trainable tensor's `grad`."""


class Descent(NamedTuple):
    loss: float
    """The mean of f over the steps."""
    move: NDArray[np.float32]
    """Of the trainable tensors."""


def descend(
    learner: Learner,
    gradients: Gradients,
    rate: float,
    rho: float,
    anchor: NDArray[np.floating],
    *,
    precise: bool,
) -> Descent:
    """If `precise`, the optimiser steps on float64 copies.

    A step of 1e-9 on a weight of 0.1 is lost in float32. That matters to an optimiser at the
    coordinator, which scales the move up again.
    """
    specs, parameters = learner.tensors.specs, learner.tensors.trainable()
    anchors = [
        torch.from_numpy(run).view(spec.shape).to(learner.device)
        for spec, run in split(specs, "parameters", anchor)
    ]
    starts = [x.detach().clone() for x in parameters]
    stepped = [x.double().requires_grad_() for x in starts] if precise else parameters
    optimizer = (learner.task.optimizer or torch.optim.SGD)(stepped, rate)
    total, steps = torch.zeros((), device=learner.device), 0
    learner.model.train()
    for loss in gradients:
        total += loss.detach()
        steps += 1
        for x, own, centre in zip(parameters, stepped, anchors, strict=True):
            pull = (own.detach() - centre).mul_(rho)
            gradient, x.grad = x.grad, None
            own.grad = pull if gradient is None else pull.add_(gradient)
        optimizer.step()
        optimizer.zero_grad()
        if precise:
            for x, own in zip(parameters, stepped, strict=True):
                x.detach().copy_(own.detach())
    learner.tensors.check_frozen()
    move = np.empty(length(specs, "parameters"), np.float32)
    for (_, run), own, start in zip(split(specs, "parameters", move), stepped, starts, strict=True):
        run[:] = (own.detach() - start).numpy(force=True).ravel()
    return Descent(float(total) / steps, move)
