"""The share of the full rate that a round gets. The curves are those of torch's schedulers."""

import math

# One cycle rises from _FIRST over the share _RISE of the rounds, and falls to _LAST.
_RISE, _FIRST, _LAST = 0.2, 1 / 25, 1 / 25e4


def factor(schedule: str, done: int, rounds: int) -> float:
    """For the round that follows `done` others."""
    if schedule == "cosine":
        return _between(1.0, 0.0, done / rounds)
    if schedule == "one-cycle":
        peak = max(_RISE * rounds - 1, 0)
        if done < peak:
            return _between(_FIRST, 1.0, done / peak)
        return _between(1.0, _LAST, (done - peak) / max(rounds - 1 - peak, 1))
    return 1.0


def _between(first: float, last: float, along: float) -> float:
    return last + (first - last) * math.cos(math.pi * along / 2) ** 2
