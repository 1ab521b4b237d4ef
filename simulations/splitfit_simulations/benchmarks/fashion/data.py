"""Fashion-MNIST (Xiao, Rasul and Vollgraf), with the CNN and splits of Li et al. 2022."""

import gzip
import os
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from splitfit import network

FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
BATCH, CLASSES = 64, 10
_MEAN, _DEVIATION = 0.286, 0.353

Rows = NDArray[np.intp]


@cache
def load(part: Literal["train", "t10k"] = "train") -> tuple[Tensor, Tensor]:
    """Standardised images, and their labels."""
    if not FOLDER.is_dir():
        raise SystemExit("Install Debian's dataset-fashion-mnist, or set FASHION_MNIST to a copy.")
    pixels = _bytes_after(16, f"{part}-images-idx3-ubyte.gz").view(-1, 1, 28, 28)
    labels = _bytes_after(8, f"{part}-labels-idx1-ubyte.gz")
    return (pixels / 255 - _MEAN) / _DEVIATION, labels.long()


def _bytes_after(header: int, name: str) -> Tensor:
    data = gzip.decompress((FOLDER / name).read_bytes())
    return torch.tensor(np.frombuffer(data, np.uint8, offset=header))


def cnn() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(6, 16, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(256, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU()),
        nn.Linear(84, CLASSES),
    )


def split(sites: int, labels_each: int | None = None) -> list[Rows]:
    """Each site has `labels_each` classes, whose rows are dealt evenly. None is an even split."""
    labels, random = load()[1].numpy(), np.random.default_rng(0)
    if labels_each is None:
        return np.array_split(random.permutation(len(labels)), sites)
    holders: list[list[int]] = [[] for _ in range(CLASSES)]
    for site in range(sites):
        own = site % CLASSES
        others = random.choice(np.delete(np.arange(CLASSES), own), labels_each - 1, replace=False)
        for label in (own, *others):
            holders[label].append(site)
    parts: list[list[Rows]] = [[] for _ in range(sites)]
    for label, holding in enumerate(holders):
        rows = random.permutation(np.flatnonzero(labels == label))
        for site, part in zip(holding, np.array_split(rows, len(holding)), strict=True):
            parts[site].append(part)
    return [np.concatenate(part) for part in parts]


def loader(rows: Rows, batch: int = BATCH) -> DataLoader[tuple[Tensor, ...]]:
    return DataLoader(TensorDataset(*(part[rows] for part in load())), batch, shuffle=True)


def task(rows: Rows, batch: int = BATCH) -> network.Task:
    return network.Task(cnn(), loader(rows, batch))


@torch.no_grad()
def accuracy(model: nn.Module) -> float:
    """On the 10,000 test images, in percent."""
    images, labels = load("t10k")
    guesses = torch.cat([model(batch).argmax(1) for batch in torch.split(images, 500)])
    return 100 * float((guesses == labels).float().mean())


def accuracy_of(trained: network.Network) -> float:
    model = cnn()
    model.load_state_dict(trained.state_dict())
    return accuracy(model)
