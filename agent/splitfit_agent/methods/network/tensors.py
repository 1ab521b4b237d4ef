"""A module's `state_dict`, to and from the few vectors that travel."""

from typing import Any

import numpy as np
import torch
from msgspec.structs import replace
from numpy.typing import NDArray
from torch import Tensor, nn

from splitfit_agent.methods.network.frozen import Watch, constant_buffers, fingerprint
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import quoted
from splitfit_core.columns.tensors import MOVING, Role, TensorSpec, length, split
from splitfit_core.errors import InputError

_INTEGERS = (torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)
_CARRIERS = {
    "parameters": np.float32,
    "statistics": np.float32,
    "integers": np.float64,
    "frozen": np.uint32,
}
_SENDABLE = (torch.float32, *_INTEGERS)

_Fault = tuple[str, str]
"""What some tensors are, and the remedy."""


class Tensors:
    def __init__(self, model: nn.Module, *, send_frozen: bool = True) -> None:
        self._model = model
        # A model's own `train`, which may hold layers in evaluation mode, often returns nothing.
        model.train()
        constants = set() if send_frozen else constant_buffers(model)
        specs: dict[int, TensorSpec] = {}
        faults: dict[_Fault, list[str]] = {}
        for name, tensor in sorted(self._by_name().items()):
            if (first := specs.get(id(tensor))) is not None:
                specs[id(tensor)] = replace(first, aliases=(*first.aliases, name))
            elif fault := _without_values(tensor):
                faults.setdefault(fault, []).append(name)
            else:
                spec = specs[id(tensor)] = _spec(name, tensor, constant=name in constants)
                if fault := _unsendable(spec, tensor, send_frozen=send_frozen):
                    faults.setdefault(fault, []).append(name)
        self.specs = tuple(specs.values())
        self.problems = [_told(names, *fault) for fault, names in faults.items()]
        if not any(each.requires_grad for each in model.parameters()) or not (
            faults or length(self.specs, "parameters")
        ):
            self.problems.append("its model has no trainable parameter; unfreeze those to train.")
        self._watch = Watch(model, {} if send_frozen else self.of("frozen"))

    def of(self, role: Role) -> dict[str, Tensor]:
        tensors = self._by_name()
        return {spec.name: tensors[spec.name] for spec in self.specs if spec.role == role}

    def trainable(self) -> list[Tensor]:
        return list(self.of("parameters").values())

    def check_frozen(self, *, rehash: bool = False) -> None:
        """A digest must not stand for values that training has left behind.

        Only `rehash`, which reads every weight, finds a change that was made through `.data`.
        """
        tensors = self._by_name()
        changed = self._watch.changed(tensors)
        if rehash:
            digests = {spec.name: spec.fingerprint for spec in self.specs}
            watched = self._watch.parameters()
            changed += [name for name in watched if fingerprint(tensors[name]) != digests[name]]
        if changed:
            raise InputError(
                f"training changes {quoted(dict.fromkeys(changed), 3)}, in a frozen layer; hold "
                "that layer in evaluation mode, or keep what must change in buffers outside it."
            )

    def read(self, role: Role) -> NDArray[Any]:
        tensors = self._by_name()
        vector = np.zeros(length(self.specs, role), _CARRIERS[role])
        for spec, run in split(self.specs, role, vector):
            target = np.frombuffer(run, spec.dtype, spec.size) if role == "frozen" else run
            target[:] = tensors[spec.name].numpy(force=True).ravel()
        return vector

    @torch.no_grad()
    def write(self, vectors: Arrays) -> None:
        tensors = self._by_name()
        for role in MOVING:
            for spec, run in split(self.specs, role, vectors[role]):
                tensors[spec.name].copy_(torch.from_numpy(run).view(spec.shape))

    def _by_name(self) -> dict[str, Any]:
        # Never kept, since a module may replace a buffer rather than change it.
        return self._model.state_dict(keep_vars=True)


def _without_values(tensor: object) -> _Fault | None:
    if not isinstance(tensor, Tensor):
        return "not a dense tensor", "keep such state out of the state_dict"
    if nn.parameter.is_lazy(tensor):
        return "lazy", "run the model once in the factory"
    if tensor.layout != torch.strided or tensor.is_quantized:
        return "not a dense tensor", "make it one, or a buffer that is not persistent"
    return None


def _unsendable(spec: TensorSpec, tensor: Tensor, *, send_frozen: bool) -> _Fault | None:
    if spec.role == "frozen" and not send_frozen:
        return None
    if tensor.dtype not in _SENDABLE:
        way_out = ", or train without send_frozen" if spec.role == "frozen" else ""
        return spec.dtype, f"networks train in float32, so convert with float(){way_out}"
    if spec.role == "parameters" and not tensor.isfinite().all():
        return "not finite", "set first weights in the factory"
    return None


def _told(names: list[str], what: str, remedy: str) -> str:
    others = f", as {'is' if len(names) == 2 else 'are'} {quoted(names[1:], 3)}" * (len(names) > 1)
    return f"tensor {quoted(names[:1])} is {what}{others}; {remedy}."


def _spec(name: str, tensor: Tensor, *, constant: bool) -> TensorSpec:
    role = "frozen" if constant else _role(tensor)
    values = fingerprint(tensor) if role == "frozen" else ""
    dtype = str(tensor.dtype).removeprefix("torch.")
    return TensorSpec(name, tuple(tensor.shape), dtype, role, fingerprint=values)


def _role(tensor: Tensor) -> Role:
    if isinstance(tensor, nn.Parameter):
        return "parameters" if tensor.requires_grad else "frozen"
    if not tensor.is_floating_point():
        return "integers"
    # An attention mask holds −∞, which has no mean.
    return "statistics" if tensor.isfinite().all() else "frozen"
