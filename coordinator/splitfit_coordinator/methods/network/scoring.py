"""Scores on the held-out rows, and the weights that have scored best."""

from msgspec import Struct

from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.job.rounds import Query
from splitfit_core.job.sums import Layout, fixed512
from splitfit_core.results.network import HeldOut

SPOILT = (
    "at some site the held-out loss is not finite, or fewer held-out rows have a target than the "
    'rule "min_rows" of its policy asks for'
)


class Best(Struct):
    model: Arrays
    held_out: HeldOut
    trained: int
    """The rounds that it has had."""
    since: int = 0
    """The scorings that have done no better."""
    comparable: bool = True
    """Whether the next scoring is on the same rows."""


def query(model: Arrays) -> Query:
    scores = map(fixed512, ("rows", "loss", "classified", "correct", "overflows"))
    return Query("evaluate", Coding(()), model, Layout(tuple(scores)))


def read(sums: Arrays) -> HeldOut | None:
    """None if a site has spoilt the sum."""
    if sums.get("overflows"):
        return None
    accuracy = float(sums["correct"] / sums["classified"]) if sums["classified"] else None
    return HeldOut(int(sums["rows"]), float(sums["loss"] / sums["rows"]), accuracy)


def better(best: Best | None, model: Arrays, held_out: HeldOut, trained: int) -> Best:
    if best is not None and best.comparable and held_out.loss >= best.held_out.loss:
        best.since += 1
        return best
    return Best({role: vector.copy() for role, vector in model.items()}, held_out, trained)
