"""Layers that learn a site's own distribution, and so fail where sites differ."""

from collections.abc import Iterable, Iterator

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

from splitfit_core.columns import batch_norm
from splitfit_core.columns.coding import quoted


def keeps_statistics(layer: nn.Module) -> bool:
    return isinstance(layer, _NormBase) and layer.training and layer.track_running_stats


def warnings(model: nn.Module, changed_buffers: Iterable[str] = ()) -> Iterator[str]:
    """Of a model in training mode. A layer that it holds in evaluation mode learns nothing."""
    layers = dict(model.named_modules())
    replacements = {
        name: batch_norm.group_norm_for(layer.num_features, flat=isinstance(layer, nn.BatchNorm1d))
        for name, layer in layers.items()
        if isinstance(layer, _BatchNorm) and (layer.training or layer.running_mean is None)
    }
    if replacements:
        yield batch_norm.warning(replacements)
    tracking = [
        n for n, layer in layers.items() if keeps_statistics(layer) and n not in replacements
    ]
    if tracking:
        yield (
            f"The running statistics of {quoted(tracking)} are averaged over the sites, which "
            "leaves out how sites differ. Set track_running_stats=False."
        )
    named = {*replacements, *tracking}
    if others := [name for name in changed_buffers if name.rpartition(".")[0] not in named]:
        yield (
            f"Training changes the buffers {quoted(others)}, which are averaged over the sites. "
            "If they are statistics of the rows, the average may suit no site; use a layer "
            "without them, or hold that one in evaluation mode."
        )
