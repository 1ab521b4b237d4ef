"""A small network whose sites each hold one class, for agents to `--install`."""

from functools import partial

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from splitfit.network import Task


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
