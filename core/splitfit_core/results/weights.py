"""Weights to start training from: any safetensors file, splitfit's own or not."""

import hashlib
from typing import NamedTuple

import safetensors.numpy

from splitfit_core.arrays import Arrays
from splitfit_core.errors import InputError
from splitfit_core.results.network import NetworkResult, metadata_in

MOST_BYTES = 2**31
"""The coordinator holds them in memory while their job is open."""


class Weights(NamedTuple):
    tensors: Arrays
    left_out: dict[str, str]

    @staticmethod
    def from_bytes(data: bytes) -> "Weights":
        if "splitfit" in metadata_in(data):
            network = NetworkResult.from_bytes(data)
            return Weights(network.tensors, network.left_out)
        try:
            return Weights(safetensors.numpy.load(data), {})
        except safetensors.SafetensorError:
            raise InputError(
                "this is not a whole safetensors file; safetensors.torch.save_model writes one."
            ) from None
        except KeyError as error:
            raise InputError(
                f"it has tensors of type {error}; save them as float32, or if they are frozen "
                "leave them out."
            ) from None


def digest(data: bytes) -> str:
    """What `Training.start` holds."""
    return hashlib.sha256(data).hexdigest() if data else ""


def check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"the weights to start from take over {MOST_BYTES >> 30} GiB, which is splitfit's "
            "limit; leave out the frozen ones."
        )
