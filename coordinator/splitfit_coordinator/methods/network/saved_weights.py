"""The weights that a job starts from, checked against the sites' tensors."""

import hashlib
from collections.abc import Iterator

import numpy as np

from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import quoted
from splitfit_core.columns.tensors import MOVING, TensorSpec, length, split
from splitfit_core.errors import InputError
from splitfit_core.results.weights import Weights

_MOST_FAULTS = 8


def model_in(data: bytes, tensors: tuple[TensorSpec, ...]) -> Arrays:
    """A tied tensor may be there under any of its names, and a frozen one need not be."""
    saved = Weights.from_bytes(data)
    faults = [fault for tensor in tensors for fault in _faults(tensor, saved)]
    known = {name for tensor in tensors for name in _names(tensor)}
    if unknown := sorted((saved.tensors.keys() | saved.left_out.keys()) - known):
        faults.insert(0, f"the sites have no {quoted(unknown)}")
    if faults:
        more = [f"and {len(faults) - _MOST_FAULTS} more"] * (len(faults) > _MOST_FAULTS)
        told = "; ".join(faults[:_MOST_FAULTS] + more)
        raise InputError(f"the weights to start from do not fit the sites' model: {told}.")
    model: Arrays = {}
    for role in MOVING:
        model[role] = np.empty(length(tensors, role), "f8" if role == "integers" else "f4")
        for tensor, run in split(tensors, role, model[role]):
            run[:] = next(saved.tensors[n] for n in _names(tensor) if n in saved.tensors).ravel()
    return model


def _names(tensor: TensorSpec) -> tuple[str, ...]:
    return tensor.name, *tensor.aliases


def _faults(tensor: TensorSpec, saved: Weights) -> Iterator[str]:
    name, frozen = quoted([tensor.name]), tensor.role == "frozen"
    given = [saved.tensors[each] for each in _names(tensor) if each in saved.tensors]
    digests = {saved.left_out[each] for each in _names(tensor) if each in saved.left_out}
    if shapes := [each.shape for each in given if each.shape != tensor.shape]:
        yield f"{name} has shape {list(shapes[0])}, and at the sites {list(tensor.shape)}"
    elif frozen and given and tensor.dtype not in np.sctypeDict:
        yield f"{name} is frozen at the sites as {tensor.dtype}, so leave it out of the file"
    elif frozen:
        digests |= {hashlib.sha256(each.astype(tensor.dtype).data).hexdigest() for each in given}
        if tensor.size and digests - {tensor.fingerprint}:
            yield f"{name} is frozen at the sites, with other values"
    elif not given:
        yield f"{name} is missing"
    elif (given[0].dtype.kind == "f") != (np.dtype(tensor.dtype).kind == "f"):
        yield f"{name} is {given[0].dtype}, and at the sites {tensor.dtype}"
    elif not (np.abs(given[0]) <= np.finfo(np.float32).max).all():
        yield f"{name} is not finite"
    elif not all(np.array_equal(given[0], each) for each in given[1:]):
        yield f"{name} differs from {quoted(tensor.aliases)}, to which the sites tie it"
