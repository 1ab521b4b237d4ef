"""How a batch is given to a model, and its output to the loss.

A batch is (*inputs, target), or a dict of keywords with the target under "labels", as in Hugging
Face's libraries.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from splitfit_agent.installed.task import Task
from splitfit_core.errors import InputError

_LABELS = "labels"

# Cross-entropy's class for a place to leave out.
_IGNORED = -100


class TargetError(InputError):
    """Says neither the class nor the row."""

    def __init__(self, classes: int | None = None) -> None:
        last = "one less than the model's outputs" if classes is None else classes - 1
        super().__init__(
            f"a target is not a class from 0 to {last}; number the classes from 0, and give the "
            "model an output for each."
        )


def target_of(batch: Any) -> Any:
    if isinstance(batch, Mapping) and _LABELS in batch:
        return batch[_LABELS]
    if isinstance(batch, list | tuple) and len(batch) > 1:
        return batch[-1]
    raise InputError(
        f'its DataLoader must give batches of (inputs, target), or dicts with "{_LABELS}".'
    )


def output_of(task: Task, model: nn.Module, batch: Any) -> Any:
    if not isinstance(batch, Mapping):
        return model(*batch[:-1])
    # With no loss of the task's, the model is to work out its own.
    return model(**{name: part for name, part in batch.items() if not task.loss or name != _LABELS})


def loss_of(task: Task, output: Any, batch: Any) -> Any:
    if task.loss:
        return task.loss(output, target_of(batch))
    if not isinstance(batch, Mapping):
        return torch.nn.functional.cross_entropy(_logits(output), target_of(batch))
    if (loss := _part(output, "loss")) is None:
        raise InputError('its model returns no "loss" for a dict batch; give the Task a loss.')
    return loss


def check_classes(task: Task, output: Any, batch: Any) -> None:
    """Before the default loss, which on a GPU would spoil the whole process."""
    target = target_of(batch)
    if not task.loss and (scores := class_scores(output, target)) is not None:
        check_range(target, scores.shape[1])


def check_range(target: Tensor, classes: int) -> None:
    wide = target.long()
    if ((wide >= classes) | (wide < 0) & (wide != _IGNORED)).any():
        raise TargetError(classes)


def class_scores(output: Any, target: Any) -> Tensor | None:
    """With classes on the second axis, if the targets are class numbers and each has a score."""
    scores = _logits(output)
    if not (isinstance(scores, Tensor) and isinstance(target, Tensor)) or scores.ndim < 2:
        return None
    # Logits for each token have classes last, and a language model's are for the next token.
    if scores is not output and scores.ndim == 3:
        return None
    fits = scores.shape[1] > 1 and scores[:, 0].shape == target.shape
    return scores if fits and not target.is_floating_point() else None


def on_device(part: Any, device: torch.device) -> Any:
    if isinstance(part, Mapping):
        return {name: on_device(value, device) for name, value in part.items()}
    if type(part) in (list, tuple):
        return type(part)(on_device(each, device) for each in part)
    return part.to(device) if hasattr(part, "to") else part


def _logits(output: Any) -> Any:
    logits = _part(output, "logits")
    return output if logits is None else logits


def _part(output: Any, name: str) -> Any:
    return output.get(name) if isinstance(output, Mapping) else getattr(output, name, None)
