"""A site's copy of the model, with the rows that it trains and is scored on."""

from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, SubsetRandomSampler

from splitfit_agent.installed.task import Task
from splitfit_agent.methods.network import calling, frozen
from splitfit_agent.methods.network.batches import Batches, too_few
from splitfit_agent.methods.network.seeding import reseed, seeded
from splitfit_agent.methods.network.tensors import Tensors
from splitfit_core.columns.coding import quoted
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
        self.task, self.device, self.least = task, device, least
        send_frozen = spec.training.send_frozen
        self.model = _copy_of(task.model, device, share_frozen=not send_frozen)
        self.tensors = Tensors(self.model, send_frozen=send_frozen)
        self.problems = [*self.tensors.problems, *_faults(task.train, "DataLoader")]
        """Each with its remedy. It cannot train unless there are none."""
        if task.held_out is not None:
            self.problems += _faults(task.held_out, "held-out DataLoader")
        self.rows = _rows(task.train)
        self.held_out_rows = None if task.held_out is None else _rows(task.held_out)

    def joins_batches(self, steps: int) -> bool:
        """By a trial, which draws row numbers and reads no row."""
        reseed(self.task.train)
        return self.least > 1 and Batches(self.task.train, self.least).joins_within(steps)

    def holds_out_enough(self) -> bool:
        if self.task.held_out is None or (self.held_out_rows or 0) < self.least:
            return False
        return self.least == 1 or Batches(self.task.held_out, self.least).has_enough()

    def gradients(self, steps: int) -> Iterator[Tensor]:
        """The loss on each of the loader's next batches, after its backward pass."""
        for batch in islice(self._epochs(), steps):
            loss = self.checked_loss(self.output_on(batch), batch)
            torch.autograd.backward(loss)
            yield loss

    def loss_on(self, batch: Any) -> Tensor:
        """The mean over a batch as the loader collates it."""
        batch = calling.on_device(batch, self.device)
        loss: Tensor = calling.loss_of(
            self.task, calling.output_of(self.task, self.model, batch), batch
        )
        return loss

    def output_on(self, batch: Any) -> Any:
        with _naming_targets():
            return calling.output_of(self.task, self.model, batch)

    def checked_loss(self, output: Any, batch: Any) -> Any:
        calling.check_classes(self.task, output, batch)
        with _naming_targets():
            return calling.loss_of(self.task, output, batch)

    @torch.no_grad()
    def score(self, batches: int | None = None) -> dict[str, float] | None:
        """Sums over the held-out rows, unless they are too few."""
        sums = dict.fromkeys(("rows", "loss", "classified", "correct"), 0.0)
        self.model.eval()
        labelled = 0
        for batch in islice(self.held_out(), batches):
            output, target = self.output_on(batch), calling.target_of(batch)
            sums["rows"] += len(target)
            sums["loss"] += len(target) * float(self.checked_loss(output, batch))
            if (scores := calling.class_scores(output, target)) is not None:
                # Cross-entropy takes a negative class for a place to ignore.
                sums["classified"] += int((target >= 0).sum())
                sums["correct"] += int((scores.argmax(1) == target).sum())
                labelled += int((target >= 0).reshape(len(target), -1).any(1).sum())
        scored = labelled or sums["rows"]
        return sums if scored >= self.least and self.holds_out_enough() else None

    def held_out(self) -> Iterator[Any]:
        if self.task.held_out is None:
            raise InputError("it was asked for held-out scores, but holds no rows out.")
        return self._batches(self.task.held_out)

    def epoch(self) -> Iterator[Any]:
        return self._batches(self.task.train, self.least)

    def _epochs(self) -> Iterator[Any]:
        while True:
            yield from self.epoch()

    def _batches(self, loader: DataLoader[Any], least: int = 1) -> Iterator[Any]:
        reseed(loader)
        empty, joined = True, Batches(loader, least) if least > 1 else None
        for batch in joined.loader if joined else loader:
            calling.target_of(batch)
            if joined and not joined.numbered and _length(batch) < least:
                way_out = "; its owner must raise the DataLoader's batch_size, or set drop_last"
                raise too_few("a batch has", least, way_out)
            empty = False
            yield calling.on_device(
                batch if isinstance(batch, Mapping) else list(batch), self.device
            )
        if empty:
            raise InputError("its DataLoader gives no batch; is drop_last set?")


def _copy_of(model: object, device: torch.device, *, share_frozen: bool) -> torch.nn.Module:
    if not isinstance(model, torch.nn.Module):
        raise InputError("its task's model is not a torch.nn.Module.")
    if empty := [name for name, each in model.named_parameters() if each.is_meta]:
        raise InputError(
            f"its model has no values for {quoted(empty, 3)}; load them in the factory."
        )
    return frozen.copied(model, device, share_frozen=share_frozen)


@contextmanager
def _naming_targets() -> Iterator[None]:
    """For the losses of tasks and of models. torch's own message has the class."""
    try:
        yield
    except IndexError as error:
        if str(error).startswith("Target "):
            raise calling.TargetError from None
        raise


def _has_length(loader: object) -> bool:
    return isinstance(loader, DataLoader) and isinstance(loader.dataset, Sized)


def _faults(loader: DataLoader[Any], which: str) -> Iterator[str]:
    if not _has_length(loader):
        yield f"its task needs a {which} over a data set that has a length."
    if getattr(loader, "persistent_workers", False):
        yield f"its {which} has persistent_workers, which a round cannot seed; turn them off."


def _rows(loader: DataLoader[Any]) -> int:
    """0 for a loader that has faults."""
    if any(_faults(loader, "")):
        return 0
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
