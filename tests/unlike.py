"""Three sites of one class and one size each, and their pooled rows for torch to train on."""

from functools import partial

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from splitfit.network import Task

PLACES = {"a": slice(0, 20), "b": slice(20, 60), "c": slice(60, 120)}
LABELS = torch.tensor([0] * 20 + [1] * 40 + [2] * 60)
X, HELD_OUT = (
    torch.tensor(np.random.default_rng(seed).normal(size=(120, 4)) + np.eye(4)[LABELS]).float()
    for seed in (0, 1)
)
ADAM = {"learning_rate": 1e-5, "coordinator_optimizer": "adam", "coordinator_rate": 0.02}


def filled(model):
    """The same first weights under any seed."""
    for each in model.parameters():
        each.data = torch.arange(1.0, each.numel() + 1).sin().reshape(each.shape) / 2
    return model


def linear():
    return filled(nn.Linear(4, 3))


def deep(width=8):
    return filled(nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 3)))


def task(site, model=deep, batch=60, **rest):
    """By default a batch is all of a site's rows."""
    train, held_out = (TensorDataset(x[PLACES[site]], LABELS[PLACES[site]]) for x in (X, HELD_OUT))
    loaders = {"train": DataLoader(train, batch, True), "held_out": DataLoader(held_out, 60)}
    return Task(model(), **loaders | rest)


def sites(names=PLACES, **options):
    return {site: partial(task, site, **options) for site in names}


def held_out_loss(trained, rows=slice(None)):
    model = deep()
    model.load_state_dict(trained.state_dict())
    return cross_entropy(model(HELD_OUT[rows]), LABELS[rows]).item()


def assert_same(one, other):
    torch.testing.assert_close(one.state_dict(), other.state_dict(), rtol=0, atol=0)


def _noisy():
    return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 3))


# For --install.
a, b, c = sites(model=_noisy, batch=10).values()
