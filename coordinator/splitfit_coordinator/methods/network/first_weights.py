"""The round that collects the sites' first weights, and counts their rows."""

from collections.abc import Iterator

import numpy as np

from splitfit_coordinator.methods.network import replies
from splitfit_coordinator.methods.network.state import TrainerState
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.tensors import stamp
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.sums import Field, Layout, blocks, fixed512, read_fixed64

# Below this, sending frozen weights once is not worth a warning.
_MANY_FROZEN_BYTES = 16 * 2**20


def query(trainer: TrainerState) -> Query:
    vectors, rows = replies.vectors(trainer.tensors), fixed512("rows")
    if not trainer.terms.send_frozen:
        return Query(
            "start", Coding(()), {"model": stamp(trainer.tensors)}, Layout((*vectors, rows))
        )
    frozen = Field("frozen", trainer.frozen.shape, words=1, exponent=0, raw=True)
    return Query("start", Coding(()), {}, Layout((*vectors, frozen, rows)))


def read(trainer: TrainerState, answer: Answer) -> Arrays:
    """The mean of the sites' models. The trainer is given the rows and the frozen weights."""
    sums, count = answer.sums, len(answer.sites)
    trainer.rows = float(sums["rows"])
    model = {"integers": np.rint(sums["integers"] / count)}
    for role in ("parameters", "statistics"):
        model[role] = np.empty(len(sums[role]), np.float32)
        for block in blocks(0, len(sums[role])):
            model[role][block] = read_fixed64(sums[role][block]) / count
    for block in blocks(0, len(trainer.frozen)):
        trainer.frozen[block] = sums["frozen"][block, 0] // count
    return model


def left_out(trainer: TrainerState) -> dict[str, str]:
    return {
        name: tensor.fingerprint
        for tensor in trainer.tensors
        if tensor.role == "frozen" and not trainer.terms.send_frozen
        for name in (tensor.name, *tensor.aliases)
    }


def warnings(trainer: TrainerState) -> Iterator[str]:
    if trainer.frozen.nbytes > _MANY_FROZEN_BYTES:
        yield (
            f"Every site sent {trainer.frozen.nbytes / 2**20:.0f} MiB of frozen weights. With "
            "send_frozen=False only their digests travel."
        )
