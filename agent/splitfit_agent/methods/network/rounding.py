"""A site's move in few bits: clipped to each tensor's public range, and rounded at random.

ADMM needs the sum of the duals to be the sum of what was sent. So a dual takes only the clipped
move, and what rounding left over is added to the next reply. The two then stay within a step of
each other. A dual that took the rounding itself would take it divided by the site's share, which
would throw a small site far off.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitfit_core.arrays import Arrays, digest
from splitfit_core.columns.tensors import TensorSpec, split
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Query
from splitfit_core.job.sums import Field, blocks
from splitfit_core.numerics import peaks


class Encoded(NamedTuple):
    fields: Arrays
    """Of the reply."""
    move: NDArray[Any]
    """What the site's dual may take."""
    unsent: Arrays
    """For the site's state, if it has a dual."""


def encode(
    query: Query,
    tensors: tuple[TensorSpec, ...],
    move: NDArray[Any],
    share: float,
    state: Arrays,
    draw: tuple[object, ...],
) -> Encoded:
    """The parameters' move times the site's share, as the query lays it out."""
    if "peaks" not in query.reply:
        return Encoded({"parameters": share * move}, move, {})
    runs = [run for _, run in split(tensors, "parameters", move)]
    largest = share * np.array([np.abs(run).max(initial=0) for run in runs], np.float64)
    fields: Arrays = {"peaks": peaks.term(largest), "peak_share": peaks.term(share)}
    field = next((f for f in query.reply.fields if f.name == "parameters" and f.bits), None)
    if field is None:
        return Encoded(fields | {"parameters": share * move}, move, {})

    ranges = _ranges(query, field, len(runs))
    random = np.random.default_rng(int.from_bytes(digest("rounding", *draw)))
    sent, kept = np.empty(len(move), f"i{field.bits // 8}"), move.copy()
    unsent = state["unsent"].copy() if "unsent" in state else np.zeros(len(move), np.float32)
    clipped, cut, whole, end = 0, 0.0, 0.0, 0
    for run, most in zip(runs, ranges, strict=True):
        begin, end, step = end, end + len(run), most / field.levels
        for block in blocks(begin, end):
            wanted = np.multiply(move[block], share, dtype=np.float64)
            within = wanted.clip(-most, most)
            over = wanted != within
            kept[block][over] = within[over] / share
            clipped += int(over.sum())
            cut += float(np.square(wanted - within).sum())
            whole += float(np.square(wanted).sum())

            owed = within + unsent[block]
            steps = np.floor(owed / step + random.random(len(owed)))
            sent[block] = steps.clip(-field.levels, field.levels)
            unsent[block] = owed - step * sent[block]
    # Often one site alone is clipped. Finer than a power of two, this could show an entry of its.
    remainder = np.exp2(np.rint(np.log2(share * np.sqrt(cut / whole)))) if cut else 0.0
    fields |= {
        "parameters": sent,
        "clipped": np.array(float(clipped)),
        "remainder": np.array(remainder),
    }
    return Encoded(fields, kept, {"unsent": unsent})


def _ranges(query: Query, field: Field, count: int) -> NDArray[np.float64]:
    ranges = query.arrays.get("ranges", np.zeros(()))
    if ranges.shape != (count,) or not (np.isfinite(ranges) & (ranges > 0)).all():
        raise SplitfitError("it was asked to round its move, but given no range for each tensor.")
    if not field.levels:
        raise SplitfitError("it was asked to round its move to no bits at all.")
    return ranges
