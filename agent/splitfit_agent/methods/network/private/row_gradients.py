"""The sum of some rows' gradients, each clipped by Opacus.

A row is collated, run and scored as a batch of its own, under `torch.func.vmap` where the model
allows. Opacus's hooks would take one pass over the whole batch, in which class weights, padding or
a layer can make one row's gradient depend on another's, and so break the bound.
"""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from opacus.optimizers import DPOptimizer
from torch import Tensor
from torch.func import functional_call, grad, vmap

from splitfit_agent.methods.network import calling
from splitfit_agent.methods.network.learner import Learner
from splitfit_core.arrays import Array
from splitfit_core.job.privacy import KEPT_OF_A_CLIP, TALLY

# Of the rows' gradients that are held at once: 128 MiB.
_MOST_NUMBERS = 2**25
# Opacus adds in float32, where the length of a large layer's gradient can come out 1% short. So it
# is given runs of numbers as if they were layers, and few enough rows to keep their sum close too.
_LONGEST_RUN, _MOST_ROWS = 2**16, 256

log = logging.getLogger(__name__)

_Weights = dict[str, Tensor]


class RowGradients:
    def __init__(self, learner: Learner, clip: float) -> None:
        self._learner, self._clip, self._loader = learner, clip, learner.task.train
        names = {id(each): name for name, each in learner.model.named_parameters()}
        self._weights = {names[id(each)]: each for each in learner.tensors.trainable()}
        self._size = sum(each.numel() for each in self._weights.values())
        self._runs: list[Any] = [
            each.new_zeros((), requires_grad=True)
            for each in self._weights.values()
            for _ in torch.split(each.ravel(), _LONGEST_RUN)
        ]
        self._clipping = DPOptimizer(
            torch.optim.SGD(self._runs),
            noise_multiplier=0.0,
            max_grad_norm=KEPT_OF_A_CLIP * clip,
            expected_batch_size=None,
            loss_reduction="sum",
        )
        self._warned = False

    def summed(self, rows: Sequence[int]) -> Array:
        """In clips, and then the tally of rows. A row that fails adds nothing, and raises none."""
        total = np.zeros(self._size + 1)
        at_once = max(min(self._loader.batch_size or 1, _MOST_NUMBERS // self._size, _MOST_ROWS), 1)
        self._learner.model.train()
        for begin in range(0, len(rows), at_once):
            for alike in self._by_shape(rows[begin : begin + at_once]):
                total += self._of_alike(alike)
        return total

    def _of_alike(self, batches: list[Any]) -> Array | float:
        """Which way a row goes must not depend on the others, so alone it tries `vmap` again."""
        with suppress(Exception):
            return self._clipped(self._side_by_side(batches), len(batches))
        if len(batches) > 1:
            return sum(self._of_alike([batch]) for batch in batches)
        try:
            return self._clipped(self._plainly(batches[0]), 1)
        except Exception as error:  # The owner's code may raise anything.
            self._note(error)
            return 0.0

    def _by_shape(self, rows: Sequence[int]) -> Iterator[list[Any]]:
        """Batches of one row, in groups that can be stacked."""
        loader, groups = self._loader, dict[object, list[Any]]()
        for row in rows:
            try:
                batch = loader.collate_fn([loader.dataset[row]])
                calling.target_of(batch)
            except Exception as error:
                self._note(error)
                continue
            parts = _parts(batch)
            stacks = all(isinstance(each, Tensor) for each in parts.values())
            shapes = stacks and tuple((key, each.shape, each.dtype) for key, each in parts.items())
            groups.setdefault(shapes or row, []).append(batch)
        yield from groups.values()

    def _side_by_side(self, batches: list[Any]) -> Sequence[Tensor]:
        parts = {key: torch.stack([each[key] for each in batches]) for key in _parts(batches[0])}
        stacked = parts if isinstance(batches[0], Mapping) else list(parts.values())
        weights = {name: each.detach() for name, each in self._weights.items()}
        of_each: Callable[..., _Weights] = vmap(grad(self._loss), (None, 0), randomness="different")
        return list(of_each(weights, calling.on_device(stacked, self._learner.device)).values())

    def _plainly(self, batch: Any) -> Sequence[Tensor]:
        loss = self._loss(self._weights, calling.on_device(batch, self._learner.device))
        found = torch.autograd.grad(loss, list(self._weights.values()), materialize_grads=True)
        return [each.to_dense()[None] for each in found]

    def _loss(self, weights: _Weights, batch: Any) -> Tensor:
        task, model = self._learner.task, self._learner.model
        # What a row writes in a buffer must not reach the next.
        tensors = weights | {name: each.clone() for name, each in model.named_buffers()}

        def called(*inputs: Any, **keywords: Any) -> Any:
            return functional_call(model, tensors, inputs, keywords)

        output = calling.output_of(task, called, batch)  # type: ignore[arg-type]
        loss: Tensor = calling.loss_of(task, output, batch)
        return loss.mean()

    def _clipped(self, gradients: Sequence[Tensor], rows: int) -> Array:
        flat = (each.reshape(rows, -1) for each in gradients)
        runs = (run for each in flat for run in torch.split(each, _LONGEST_RUN, 1))
        try:
            for each, run in zip(self._runs, runs, strict=True):
                each.grad_sample = run
            self._clipping.clip_and_accumulate()
            total = torch.cat([each.summed_grad for each in self._runs]).double() / self._clip
        finally:
            self._clipping.zero_grad(set_to_none=True)
        if not total.isfinite().all():
            raise FloatingPointError("a gradient is not finite")
        return np.append(total.numpy(force=True), TALLY * rows)

    def _note(self, error: Exception) -> None:
        if not self._warned:
            log.warning("rows that fail are left out of private training", exc_info=error)
        self._warned = True


def _parts(batch: Any) -> dict[Any, Any]:
    return dict(batch.items() if isinstance(batch, Mapping) else enumerate(batch))
