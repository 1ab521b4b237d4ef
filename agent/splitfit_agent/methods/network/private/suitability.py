"""What keeps a task from training privately. Nothing here reads a row, or counts them."""

from collections.abc import Iterator
from typing import Any

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
)

from splitfit_agent.methods.network.learner import Learner
from splitfit_agent.methods.network.normalisation import keeps_statistics
from splitfit_core.columns import batch_norm
from splitfit_core.columns.coding import quoted
from splitfit_core.job.training import Training

_EVEN_SAMPLERS = (SequentialSampler, RandomSampler, SubsetRandomSampler)


def problems(learner: Learner, terms: Training) -> Iterator[str]:
    for_rows = terms.privacy_unit == "row"
    for name, layer in learner.model.train().named_modules():
        if fault := _of_any_layer(layer) or (for_rows and _by_opacus(layer)):
            yield f"with epsilon, layer {quoted([name or type(layer).__name__])} {fault}."
    if for_rows and isinstance(learner.task.train, DataLoader):
        yield from _of_the_loader(learner.task.train)


def warnings(learner: Learner, terms: Training) -> Iterator[str]:
    if terms.shares_noise and learner.task.optimizer is not None:
        yield (
            "The task's optimizer was not used: with epsilon and local_steps=1 a site sends its "
            "gradient and takes no step. Set coordinator_optimizer."
        )


def _of_any_layer(layer: nn.Module) -> str:
    if isinstance(layer, _BatchNorm) and (layer.training or layer.running_mean is None):
        flat = isinstance(layer, nn.BatchNorm1d)
        better = batch_norm.group_norm_for(layer.num_features, flat=flat)
        return f"needs statistics of many rows, which may not leave; replace it with {better}"
    if keeps_statistics(layer):
        return "keeps statistics of the rows, which may not leave; set track_running_stats=False"
    if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None:
        return "rescales the weights that a row looks up; take max_norm off"
    return ""


def _by_opacus(layer: nn.Module) -> str:
    from opacus.validators import ModuleValidator

    validate = ModuleValidator.VALIDATORS.get(type(layer))
    if validate and any(each.requires_grad for each in layer.parameters()) and validate(layer):
        return (
            f"is a {type(layer).__name__}, which Opacus does not take; freeze it, or pass the "
            "model through opacus.validators.ModuleValidator.fix"
        )
    return ""


def _of_the_loader(loader: DataLoader[Any]) -> Iterator[str]:
    if isinstance(loader.dataset, IterableDataset):
        yield "with epsilon, rows are drawn by number, so its data set may not be iterable."
    elif loader.batch_size is None or type(loader.sampler) not in _EVEN_SAMPLERS:
        yield (
            "with epsilon, every row has the same chance of being in a batch; give its DataLoader "
            "a batch_size, and no sampler of its own."
        )
