"""Harrell's concordance: how often an event has the higher predictor of a pair.

An event is paired with each row at risk at its time, but for the events tied with it. A pair weighs
the product of its rows' weights, and counts as half concordant if their predictors are equal.
"""

import numpy as np

from splitfit_agent.linear.cox.risk_sets import Indices, RiskSets
from splitfit_core.arrays import Array

# A matrix product may round equal rows differently, by this share of the largest predictor.
_TIED = 1e-13
# For a normal predictor, this many knots to a standard deviation move C by under 0.001.
_KNOTS = 8


def pairs(sets: RiskSets, weights: Array, eta: Array) -> Array:
    """The weight of the concordant pairs, and of all."""
    distinct, places = np.unique(eta, return_inverse=True)
    apart = np.diff(distinct, prepend=distinct[0]) > _TIED * np.abs(distinct).max()
    return _pairs(sets, np.arange(sets.rows), weights, np.cumsum(apart)[places])


def blurred_pairs(sets: RiskSets, weights: Array, eta: Array) -> Array:
    """With each row shared between the two nearest knots of a grid.

    The exact count jumps where two rows change places, so two models that differed by one such
    change would show which of two people had the event first. This one has no jumps.
    """
    if (deviation := eta.std()) <= _TIED * np.abs(eta).max():
        return pairs(sets, weights, np.zeros_like(eta))
    places = (eta - eta.mean()) * (_KNOTS / deviation)
    below = np.floor(places)
    shares = np.append(below + 1 - places, places - below)
    rows, knots = np.tile(np.arange(sets.rows), 2), (below - below.min()).astype(np.intp)
    return _pairs(sets, rows, weights[rows] * shares, np.append(knots, knots + 1))


def _pairs(sets: RiskSets, rows: Indices, weights: Array, ranks: Indices) -> Array:
    """Back through time, parts of rows join and leave, and each event asks who is there."""
    is_event = np.zeros(sets.rows, bool)
    is_event[sets.events] = True
    first, stop, strata = sets.first[rows], (sets.stop - is_event)[rows], sets.strata[rows]
    earliest = np.full(strata.max() + 1, sets.count)
    np.minimum.at(earliest, strata, first)
    joins, asks = np.flatnonzero(first < stop), np.flatnonzero(is_event[rows])
    leaves = joins[first[joins] > earliest[strata[joins]]]
    if not len(joins):
        return np.zeros(2)

    moments = np.concatenate([2 * stop[joins] - 1, 2 * first[leaves] - 1, 2 * stop[asks]])
    order, changes = np.argsort(-moments), len(joins) + len(leaves)
    parts = np.concatenate([joins, leaves, asks])[order]
    signed = np.concatenate([weights[joins], -weights[leaves], weights[asks]])[order]
    held, asked = np.where(order < changes, signed, 0.0), np.where(order < changes, 0.0, signed)
    bits = int(ranks.max()).bit_length()
    keys = strata[parts] << bits | ranks[parts]
    total, excess = asked @ _before(held, _runs(keys >> bits)), 0.0

    # A pair is settled at the highest bit in which its ranks differ. Sorting stably on each bit in
    # turn keeps together, and in order of time, the parts that agree on all the higher ones.
    for bit in reversed(range(bits)):
        high, runs = (keys >> bit & 1).astype(bool), _runs(keys >> bit + 1)
        excess += asked @ (high * _before(held, runs) - _before(held * high, runs))
        order = np.append(np.flatnonzero(~high), np.flatnonzero(high))
        keys, held, asked = keys[order], held[order], asked[order]
    return np.array([(total + excess) / 2, total])


def _runs(keys: Indices) -> tuple[Indices, Indices]:
    """The start and the length of each run of equal keys."""
    starts = np.append(0, np.flatnonzero(keys[1:] != keys[:-1]) + 1)
    return starts, np.diff(starts, append=len(keys))


def _before(values: Array, runs: tuple[Indices, Indices]) -> Array:
    """For each entry, the sum of the earlier ones in its run."""
    sums, (starts, lengths) = np.cumsum(values) - values, runs
    return np.asarray(sums - np.repeat(sums[starts], lengths))
