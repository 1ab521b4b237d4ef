"""The grid of times that sites share, and how many rows each of its steps must hold.

Step k ends at the time k·W. A key is a step of one group: the groups' grids lie end to end, and
float64 holds every key exactly.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Keys = NDArray[np.int64]

LEVELS = 40
SPAN = 2**LEVELS
"""The steps of one group. No job is told a grid's length, which would be the longest time."""

MOST_OPENINGS = 15
"""The rounds in which a shared baseline may open its risk sets' sums."""

PRIME = 2**31 - 1
"""The modulus of a test of a count. A product of two residues fits in 64 bits."""

EVENTS, CENSORED, ENTRIES, EXITS = "event_steps", "censored_steps", "entry_steps", "exit_steps"
"""The kinds of cell: the rows that have the event in a step, are censored, enter, or leave."""


def fewest_rows(kind: str, limit: int) -> int:
    """In a cell of that kind, if `limit` is the policy's.

    Each opening gives one equation about the rows that leave in a step. Twice as many rows keep
    the unknowns well ahead, even if each row has a single value.
    """
    return max(limit, 2 * MOST_OPENINGS) if kind == EXITS and limit > 1 else limit


def as_keys(values: ArrayLike) -> Keys:
    return np.asarray(values).astype(np.int64)


def time_of(key: int, time_step: float) -> float:
    """Rounded, so that the third step of 0.1 ends at 0.3."""
    return float(f"{key % SPAN * time_step:.15g}")
