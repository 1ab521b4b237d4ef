"""How the reply to a round of training is laid out, and how its sum is read."""

from collections.abc import Callable
from typing import NamedTuple

from splitfit_coordinator.methods.network.scales import Scales
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.tensors import TensorSpec, length
from splitfit_core.job.rounds import Answer
from splitfit_core.job.sums import Field, Layout, Words, fixed64, fixed512, read_fixed64

Blocks = Callable[[slice], Array]
"""A vector that is too long to decode whole."""


class Moves(NamedTuple):
    """Sums over the sites that trained, each term weighted by its site's share of all rows."""

    parameters: Blocks
    statistics: Blocks
    integers: Array
    share: float
    loss: float | None
    spread: float
    """Of the squared lengths of the parameters' moves."""


def vectors(tensors: tuple[TensorSpec, ...]) -> tuple[Field, ...]:
    return (
        fixed64("parameters", length(tensors, "parameters")),
        fixed64("statistics", length(tensors, "statistics")),
        Field("integers", (length(tensors, "integers"),), words=2, exponent=-32),
    )


def layout(tensors: tuple[TensorSpec, ...]) -> Layout:
    return Layout((*vectors(tensors), *map(fixed512, ("share", "loss", "spread"))))


def read(answer: Answer, scales: Scales | None = None) -> Moves:
    sums: Arrays = answer.sums
    return Moves(
        parameters=scales.read(answer) if scales else _whole(sums["parameters"]),
        statistics=_whole(sums["statistics"]),
        integers=sums["integers"],
        share=float(sums["share"]),
        loss=float(sums["loss"]),
        spread=float(sums["spread"]),
    )


def _whole(numbers: Words) -> Blocks:
    return lambda block: read_fixed64(numbers[block])
