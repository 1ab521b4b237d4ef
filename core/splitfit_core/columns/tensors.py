"""What sites say of a network's tensors, in place of columns."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from splitfit_core.arrays import digest

Role = Literal["parameters", "statistics", "integers", "frozen"]
"""Trainable, a floating-point buffer, an integer or boolean buffer, or never to move."""

MOVING: tuple[Role, ...] = ("parameters", "statistics", "integers")
"""The tensors of each of these roles travel as one vector, under the role's name."""


class TensorSpec(Struct, frozen=True):
    """One tensor of a `state_dict`."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    role: Role
    aliases: tuple[str, ...] = ()
    """The other names of a tied tensor."""
    fingerprint: str = ""
    """Of a frozen tensor's values."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def pieces(self) -> int:
        """A frozen tensor travels as its bytes, four at a time, so that it arrives unrounded."""
        return -(-self.size * np.dtype(self.dtype).itemsize // 4)


def split(
    tensors: Iterable[TensorSpec], role: Role, vector: NDArray[Any]
) -> Iterator[tuple[TensorSpec, NDArray[Any]]]:
    """Each tensor of a role, with a view of its run of that role's vector."""
    end = 0
    for tensor in tensors:
        if tensor.role == role:
            begin, end = end, end + (tensor.pieces if role == "frozen" else tensor.size)
            yield tensor, vector[begin:end]


def length(tensors: Iterable[TensorSpec], role: Role) -> int:
    return sum(t.pieces if role == "frozen" else t.size for t in tensors if t.role == role)


def stamp(tensors: tuple[TensorSpec, ...]) -> NDArray[np.float32]:
    """The digest of a model's description, as an array of a query."""
    return np.frombuffer(digest(tensors), np.uint8).astype(np.float32)
