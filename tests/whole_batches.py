"""A network whose sites take all their rows in one batch, so that torch can retrace a job."""

import os
from functools import partial
from itertools import count

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from splitfit.network import Task


def new_model(frozen=False, seed=0):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, 2))
    model[0].requires_grad_(not frozen)
    return model


def rows(site, held_out=False):
    size, random = 12 + 3 * site, torch.Generator().manual_seed(2 * site + held_out)
    labels = (torch.rand(size, generator=random) < 0.2 + 0.6 * (site % 2)).long()
    return torch.randn(size, 3, generator=random) + labels[:, None], labels


def pooled(sites, held_out=False):
    return tuple(map(torch.cat, zip(*(rows(each, held_out) for each in sites), strict=True)))


def task(site, model=new_model, holds_out=True, **more):
    train, held_out = (DataLoader(TensorDataset(*rows(site, h)), 100) for h in (False, True))
    return Task(model(), train, held_out=held_out if holds_out else None, **more)


def train(model, draws, adam=True):
    """Each step is on the pooled rows of the sites that were in that round's sum."""
    trainable = [each for each in model.parameters() if each.requires_grad]
    optimizer = (
        torch.optim.Adam(trainable, 0.05, (0.8, 0.9)) if adam else torch.optim.SGD(trainable, 0.5)
    )
    for sites in draws:
        x, y = pooled(sites)
        optimizer.zero_grad()
        cross_entropy(model(x), y).backward()
        optimizer.step()


site0, site1, site2, site3, site4 = (partial(task, site) for site in range(5))


def doomed3():
    """Site 3, whose process dies in its third round of training."""
    steps = count(1)

    def loss(output, target):
        if output.requires_grad and next(steps) == 3:
            os._exit(1)
        return cross_entropy(output, target)

    return task(3, loss=loss)
