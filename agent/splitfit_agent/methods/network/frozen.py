"""The part of a model that never moves, and that its digests can so stand for."""

import copy
import hashlib
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from splitfit_agent.methods.network.normalisation import keeps_statistics
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError


def fingerprint(tensor: Tensor) -> str:
    """The SHA-256 of its values, of whatever type."""
    return (
        hashlib.sha256(_bytes(tensor).numpy(force=True).data).hexdigest() if tensor.numel() else ""
    )


def copied(model: nn.Module, device: torch.device, *, share_frozen: bool) -> nn.Module:
    """With `share_frozen`, frozen parameters that are on the device take no more memory."""
    shared = {}
    if share_frozen:
        rewritten = _rewritten(model)
        shared = {
            id(each): nn.Parameter(each.detach().to(device), requires_grad=False)
            for each in model.parameters()
            if type(each) is nn.Parameter and not each.requires_grad and id(each) not in rewritten
        }
    return copy.deepcopy(model, shared).to(device)


def constant_buffers(layer: nn.Module, name: str = "", in_frozen: bool = False) -> set[str]:
    """Those of a pretrained part, such as position ids, which are taken for frozen.

    A layer with no parameter goes with its parent. The model as a whole is no such part, since
    its own buffers may well be a site's, such as the means of its inputs.
    """
    if name and (parameters := list(layer.parameters())):
        in_frozen = not all(each.requires_grad for each in parameters)
    own = layer.named_buffers(name, recurse=False, remove_duplicate=False)
    names = {each for each, _ in own} if in_frozen and not keeps_statistics(layer) else set()
    for part, child in layer.named_children():
        names |= constant_buffers(child, f"{name}.{part}" if name else part, in_frozen)
    return names


class Watch:
    """Notices a change in frozen tensors without hashing them again."""

    def __init__(self, model: nn.Module, frozen: Mapping[str, Tensor]) -> None:
        rewritten = _rewritten(model)
        self._versions: dict[str, int] = {}
        self._copies: dict[str, Tensor] = {}
        for name, tensor in frozen.items():
            if not isinstance(tensor, nn.Parameter):
                # Buffers are small, and are often changed in ways that torch does not count.
                self._copies[name] = _bytes(tensor).clone()
            elif id(tensor) not in rewritten:
                self._versions[name] = tensor._version

    def parameters(self) -> list[str]:
        return list(self._versions)

    def changed(self, now: Mapping[str, Tensor]) -> list[str]:
        names = [name for name, was in self._versions.items() if now[name]._version != was]
        return names + [
            name for name, was in self._copies.items() if not _bytes(now[name]).equal(was)
        ]


def load_into(model: nn.Module, tensors: Arrays, left_out: Mapping[str, str]) -> None:
    """The model is changed only if all of it fits."""
    own, theirs = model.state_dict(), tensors.keys() | left_out.keys()
    faults = {
        "it lacks": theirs - own.keys(),
        "the network lacks": own.keys() - theirs,
        "the shape differs in": {
            name for name in own.keys() & tensors if own[name].shape != tensors[name].shape
        },
        "the frozen values or their type differ in": {
            name for name in own.keys() & left_out if fingerprint(own[name]) != left_out[name]
        },
    }
    if found := [f"{fault} {quoted(sorted(names))}" for fault, names in faults.items() if names]:
        raise InputError(
            f"this is not the model that the sites trained: {'; '.join(found)}. Build it as their "
            "factory does, from the same pretrained weights and with a seed for any that are drawn."
        )
    model.load_state_dict(
        {name: torch.tensor(each) for name, each in tensors.items()}, strict=False
    )


def _bytes(tensor: Tensor) -> Tensor:
    # A tensor of one element counts as contiguous whatever its stride, which `view` then refuses.
    return tensor.detach().contiguous().as_strided((tensor.numel(),), (1,)).view(torch.uint8)


def _rewritten(model: nn.Module) -> set[int]:
    """An embedding with `max_norm` shortens its rows in place whenever it reads them."""
    embeddings = (
        each for each in model.modules() if isinstance(each, nn.Embedding | nn.EmbeddingBag)
    )
    return {id(each.weight) for each in embeddings if each.max_norm is not None}
