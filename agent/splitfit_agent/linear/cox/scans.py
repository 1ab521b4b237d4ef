"""Running sums and maxima that start afresh at each segment, in O(n) work and O(log n) calls.

One `cumsum` less its value at a segment's start would lose a small segment's digits.
"""

import numpy as np

from splitfit_agent.tables.column import Mask
from splitfit_core.arrays import Array


def running_maxima(values: Array, continues: Mask) -> Array:
    """`continues` is False at the first entry of a segment."""
    if len(values) < 2:
        return values.copy()
    even, odd, out = slice(0, -1, 2), slice(1, None, 2), values.copy()
    pairs = np.maximum(values[odd], np.where(continues[odd], values[even], -np.inf))
    out[odd] = running_maxima(pairs, continues[odd] & continues[even])
    out[2::2] = np.maximum(values[2::2], np.where(continues[2::2], out[1:-1:2], -np.inf))
    return out


class RunningSums:
    """out[k] = values[k] + carries[k]·out[k − 1]. A carry of 0 starts a segment."""

    def __init__(self, carries: Array) -> None:
        self._levels = []
        while len(carries) > 1:
            self._levels.append((carries[1::2].copy(), carries[2::2].copy()))
            carries = carries[1::2] * carries[:-1:2]

    def of(self, values: Array) -> Array:
        """It overwrites `values`."""
        below = [values]
        for into_odd, _ in self._levels:
            below.append(below[-1][1::2] + into_odd * below[-1][:-1:2])
        out = below.pop()
        for (_, into_even), level in zip(self._levels[::-1], below[::-1], strict=True):
            level[1::2] = out
            level[2::2] += into_even * out[: len(into_even)]
            out = level
        return out
