"""The round that collects the sites' first weights, and counts their rows."""

from typing import TYPE_CHECKING

import numpy as np

from splitfit_coordinator.methods.network import replies
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.sums import Field, Layout, blocks, fixed512, read_fixed64

if TYPE_CHECKING:
    from splitfit_coordinator.methods.network.method import Trainer


def query(trainer: "Trainer") -> Query:
    frozen = Field("frozen", trainer.frozen.shape, words=1, exponent=0, raw=True)
    reply = Layout((*replies.vectors(trainer.tensors), frozen, fixed512("rows")))
    return Query("start", Coding(()), {}, reply)


def read(trainer: "Trainer", answer: Answer) -> Arrays:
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
