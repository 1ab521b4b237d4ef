"""Which fold each of a site's rows is held out in."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.linear.backend.special import betainc
from splitfit_core.arrays import Array

Indices = NDArray[np.intp]

# Folds whose means differ so much by chance less often than this are in step with the rows.
_CHANCE = 1e-3


def class_parts(y: Array, target: str) -> NDArray[np.bool_]:
    """For each row, the classes that it has a part in. A share has a part in both."""
    if target == "classes":
        return y > 0
    if target == "binary":
        return np.column_stack([y < 1, y > 0])
    return (y > 0 if target in ("count", "events") else np.ones(len(y), bool))[:, None]


def dealt(y: Array, target: str, folds: int, place: int, deal: int) -> Indices:
    """`place` is the site's among the job's. Deal 0 is the first release's: in turn, as filed."""
    if deal > 1:
        return _shuffled(class_parts(y, target), folds, place, deal)
    in_turn = np.arange(len(y)) % folds
    if not deal or (target in ("real", "count") and not _needs_strata(y, in_turn)):
        return in_turn
    # Each site starts at another fold, or the odd rows of like sites would all share one.
    order = np.argsort(y if y.ndim == 1 else y.argmax(1), kind="stable")
    return _in_order(order, folds, place)


def _in_order(order: Indices, folds: int, first: int) -> Indices:
    return (np.argsort(order) + first) % folds


def _needs_strata(y: Array, fold: Indices) -> bool:
    """Whether numbers are two classes in all but name, or cycle with the folds, by an F test."""
    if len(np.unique(y)) <= 2:
        return True
    sizes, centred = np.bincount(fold), (y - y.mean()) / np.ptp(y)
    if len(y) == len(sizes):
        return False
    within = centred - (np.bincount(fold, centred) / sizes)[fold]
    unexplained = min(within @ within / (centred @ centred), 1.0)
    chance = betainc((len(y) - len(sizes)) / 2, (len(sizes) - 1) / 2, unexplained)
    return bool(chance < _CHANCE)


def _shuffled(parts: NDArray[np.bool_], folds: int, place: int, deal: int) -> Indices:
    """Within each class, and from a first fold that is drawn too.

    Deals that only moved each site's first fold would let their differences show one site's sums.
    """
    strata = parts @ np.arange(1, parts.shape[1] + 1)
    # Unlike NumPy's generators, a hash gives the same draws in every release.
    seed = np.append([place, deal], strata).astype("<i8").tobytes()
    draws = np.frombuffer(hashlib.shake_128(seed).digest(8 * (len(strata) + 1)), "<u8")
    return _in_order(np.lexsort((draws[1:], strata)), folds, int(draws[0]) % folds)
