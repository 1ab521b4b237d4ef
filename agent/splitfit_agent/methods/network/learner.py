"""A site's copy of the model, with the rows that it trains and is scored on."""

import copy
from collections.abc import Iterator, Mapping, Sized
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, SubsetRandomSampler

from splitfit_agent.installed.task import Task
from splitfit_agent.methods.network.batches import Batches, too_few
from splitfit_agent.methods.network.seeding import reseed, seeded
from splitfit_agent.methods.network.tensors import Tensors
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec


class Learner:
    def __init__(self, factory: object, spec: FitSpec, device: torch.device, least: int) -> None:
        """`least` is the fewest rows that a step, or the scores, may come from."""
        assert spec.training is not None
        # The same seed at every site gives all of them the same first weights.
        with seeded(device, spec.training.seed or 0):
            task = factory() if callable(factory) else None
        if not isinstance(task, Task):
            raise InputError(
                f'what it has installed as "{spec.installed}" is not a function that returns a '
                "splitfit.network.Task."
            )
        self.task, self.device, self._least = task, device, least
        self.model = copy.deepcopy(task.model).to(device)
        self._loss = task.loss or torch.nn.functional.cross_entropy
        self.tensors = Tensors(self.model)
        self.rows = _rows(task.train)
        self.held_out_rows = None if task.held_out is None else _rows(task.held_out)

    def joins_batches(self, steps: int) -> bool:
        """By a trial, which draws row numbers and reads no row."""
        reseed(self.task.train)
        return self._least > 1 and Batches(self.task.train, self._least).joins_within(steps)

    def holds_out_enough(self) -> bool:
        if self.task.held_out is None or (self.held_out_rows or 0) < self._least:
            return False
        return self._least == 1 or Batches(self.task.held_out, self._least).has_enough()

    def gradients(self, steps: int) -> Iterator[Tensor]:
        """The loss on each of the loader's next batches, after its backward pass."""
        for batch in islice(self._epochs(), steps):
            loss = self.loss_on(batch)
            torch.autograd.backward(loss)
            yield loss

    def loss_on(self, batch: Any) -> Tensor:
        """The mean over a batch as the loader collates it."""
        *inputs, target = self._on_device(batch)
        return self._loss(self.model(*inputs), target)

    @torch.no_grad()
    def score(self) -> dict[str, float] | None:
        """Sums over the held-out rows, unless they are too few."""
        if self.task.held_out is None:
            raise InputError("it was asked for held-out scores, but holds no rows out.")
        sums = dict.fromkeys(("rows", "loss", "classified", "correct"), 0.0)
        self.model.eval()
        labelled = 0
        for *inputs, target in self._batches(self.task.held_out):
            output = self.model(*inputs)
            sums["rows"] += len(target)
            sums["loss"] += len(target) * float(self._loss(output, target))
            if _classifies(output, target):
                # Cross-entropy takes a negative class for a place to ignore.
                sums["classified"] += int((target >= 0).sum())
                sums["correct"] += int((output.argmax(1) == target).sum())
                labelled += int((target >= 0).reshape(len(target), -1).any(1).sum())
        scored = labelled or sums["rows"]
        return sums if scored >= self._least and self.holds_out_enough() else None

    def _epochs(self) -> Iterator[list[Any]]:
        while True:
            yield from self._batches(self.task.train, self._least)

    def _batches(self, loader: DataLoader[Any], least: int = 1) -> Iterator[list[Any]]:
        reseed(loader)
        empty, joined = True, Batches(loader, least) if least > 1 else None
        for batch in joined.loader if joined else loader:
            if not isinstance(batch, list | tuple) or len(batch) < 2:
                raise InputError("its DataLoader must give batches of (inputs, target).")
            if joined and not joined.numbered and _length(batch) < least:
                way_out = "; its owner must raise the DataLoader's batch_size, or set drop_last"
                raise too_few("a batch has", least, way_out)
            empty = False
            yield [self._on_device(part) for part in batch]
        if empty:
            raise InputError("its DataLoader gives no batch; is drop_last set?")

    def _on_device(self, part: Any) -> Any:
        if isinstance(part, Mapping):
            return {name: self._on_device(value) for name, value in part.items()}
        if type(part) in (list, tuple):
            return type(part)(map(self._on_device, part))
        return part.to(self.device) if hasattr(part, "to") else part


def _rows(loader: DataLoader[Any]) -> int:
    if not isinstance(loader, DataLoader) or not isinstance(loader.dataset, Sized):
        raise InputError("its task needs a DataLoader over a data set that has a length.")
    if loader.persistent_workers:
        raise InputError("its DataLoader has persistent_workers, which a round cannot seed.")
    # A process that forks once gRPC has started can hang.
    if loader.num_workers and loader.multiprocessing_context is None:
        loader.multiprocessing_context = "spawn"
    subset = isinstance(loader.sampler, SubsetRandomSampler)
    return len(loader.sampler if subset else loader.dataset)  # type: ignore[arg-type]


def _length(batch: Any) -> int:
    """By its last tensor, as a target may be a tuple or a dict of several."""
    parts = batch.values() if isinstance(batch, Mapping) else batch
    for part in reversed(list(parts)):
        if isinstance(part, Tensor | np.ndarray):
            return len(part) if part.ndim else 1
        if isinstance(part, Mapping) and (length := _length(part)):
            return length
    return max((len(part) for part in parts if isinstance(part, list | tuple)), default=0)


def _classifies(output: object, target: object) -> bool:
    return (
        isinstance(output, Tensor)
        and isinstance(target, Tensor)
        and not target.is_floating_point()
        and output.ndim > 1
        and output.shape[1] > 1
        and output[:, 0].shape == target.shape
    )
