"""A small network whose sites each hold one class, for agents to `--install`."""

import itertools
import math
from functools import partial

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from splitfit.network import Task
from splitfit_agent.site import Site


def make_model():
    return nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))


def rows(label, count):
    x = torch.randn(count, 4, generator=torch.Generator().manual_seed(label + count))
    return x + 2 * torch.eye(4)[label], torch.full((count,), label)


def make_task(label, frozen=False, loss=nn.functional.cross_entropy):
    model = make_model()
    model[0].requires_grad_(not frozen)
    train, held_out = (DataLoader(TensorDataset(*rows(label, count)), 20) for count in (60, 40))
    return Task(model, train=train, held_out=held_out, loss=loss)


zeros, ones = partial(make_task, 0), partial(make_task, 1)


def sites(kind=Site, names="ab", **task):
    """Each has installed the network as "blobs"."""
    return [
        kind(name, None, "cpu", installed={"blobs": partial(make_task, place % 2, **task)})
        for place, name in enumerate(names)
    ]


def loss_that_blows_up(after):
    """It is NaN once the sites together have called it that many times."""
    calls = itertools.count()
    return lambda *pair: (
        nn.functional.cross_entropy(*pair) * (math.nan if next(calls) > after else 1)
    )
