"""Training as a program of the first release asks for it."""

import hashlib
import warnings
from functools import partial


def _task(label, momentum):
    import torch
    from torch import nn
    from torch.utils.data import DataLoader, TensorDataset

    from splitfit.network import Task

    layers = nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.2), nn.Linear(8, 3)
    model = nn.Sequential(*layers)
    model[0].bias.requires_grad = False
    count = 30 + 10 * label
    rows = TensorDataset(torch.randn(count, 4) + torch.eye(4)[label], torch.full((count,), label))
    optimizer = partial(torch.optim.SGD, momentum=momentum) if momentum else None
    return Task(model, DataLoader(rows, 10, True), DataLoader(rows, 16), optimizer=optimizer)


def trained(options, momentum):
    """The digest of each tensor, and the losses."""
    from splitfit import network

    sites = {f"site{label}": partial(_task, label, momentum) for label in range(3)}
    with warnings.catch_warnings(action="ignore"):
        result = network.train(sites, rounds=6, local_steps=3, device="cpu", **options)
    return {
        "tensors": {k: hashlib.sha256(v.tobytes()).hexdigest() for k, v in result.tensors.items()},
        "history": [(p.round, p.objective, p.dual_residual) for p in result.history],
        "held_out": (result.held_out.loss, result.held_out.accuracy),
    }
