"""Who is at risk at each time of an event, and sums over them that never subtract.

The distinct times of events are numbered through the strata, so each row is at risk over a run of
those numbers. A run from its stratum's first time is one piece. Any other is cut in two where its
ends' binary numbers part. Pieces that share an anchor then lie in one segment of slots, and a
running sum towards the anchor adds up just those that reach each slot.
"""

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.linear.cox.scans import RunningSums, running_maxima
from splitfit_agent.tables.column import Mask
from splitfit_agent.tables.events import Times
from splitfit_core.arrays import Array

Indices = NDArray[np.intp]

# Times this close, as a share of their size, differ by rounding: 0.1 + 0.2 is tied with 0.3.
_TIED = 1e-11


class RiskSets:
    def __init__(self, times: Times, events: Mask) -> None:
        self.rows, self.events = len(events), np.flatnonzero(events)
        exits, entries, span = _ranks(times)
        bases = times.strata * span
        keys, self.time_of_event = np.unique((bases + exits)[self.events], return_inverse=True)
        self.count = len(keys)
        """Of the times."""
        self.strata = times.strata
        self.stop = _places(keys, bases + exits)
        """Each row is at risk at the times from `first` up to, but not at, this."""
        floor = np.searchsorted(keys, np.arange(times.strata.max(initial=0) + 1) * span)
        self.first = floor[times.strata] if entries is None else _places(keys, bases + entries)
        # An entry that is tied with its own exit, but for rounding, still came before it.
        self.first[self.events] = np.minimum(self.first[self.events], self.time_of_event)
        self._lay_out(floor[times.strata])

    def _lay_out(self, floor: Indices) -> None:
        rows = np.flatnonzero(self.first < self.stop)
        first, last = self.first[rows], self.stop[rows] - 1
        cut = np.flatnonzero((first != floor[rows]) & (first < last))
        bit = np.frexp(first[cut] ^ last[cut])[1] - 1
        middle, anchors = last[cut] >> bit << bit, first.copy()
        anchors[cut] = middle
        # Every row has a piece from an anchor up to its last time, and some have one below it.
        anchors = np.append(2 * anchors, 2 * (middle - 1) + 1)
        reaches = np.abs(np.append(last, first[cut]) - anchors // 2)
        lengths = np.zeros(2 * self.count, np.intp)
        np.maximum.at(lengths, anchors, reaches + 1)
        ends = np.cumsum(lengths) - 1
        self.row_of_piece, self.slot_of_piece = np.append(rows, rows[cut]), ends[anchors] - reaches
        segment = np.repeat(np.arange(len(lengths)), lengths)
        away = ends[segment] - np.arange(len(segment))
        self.time_of_slot = segment // 2 + np.where(segment % 2, -away, away)
        self.continues = np.diff(segment, prepend=-1) == 0

    def compared(self) -> Mask:
        """The rows that are at risk at some event together with another row."""
        size = self.count + 1
        at_risk = np.cumsum(
            np.bincount(self.first, None, size) - np.bincount(self.stop, None, size)
        )
        shared = np.append(0, np.cumsum(at_risk > 1))
        return np.asarray(shared[self.stop] > shared[self.first])


class Risks:
    """The matrix R of exp(η_row − peak_time) where a row is at risk, and 0 elsewhere.

    A time's peak is the largest η at risk then, so no η can make a sum overflow or vanish.
    """

    def __init__(self, sets: RiskSets, eta: Array) -> None:
        self._sets, of_pieces = sets, eta[sets.row_of_piece]
        of_slots = np.full(len(sets.continues), -np.inf)
        np.maximum.at(of_slots, sets.slot_of_piece, of_pieces)
        of_slots = running_maxima(of_slots, sets.continues)
        self.peaks = np.full(sets.count, -np.inf)
        np.maximum.at(self.peaks, sets.time_of_slot, of_slots)
        self._into_slot = np.exp(of_pieces - of_slots[sets.slot_of_piece])
        self._into_time = np.exp(of_slots - self.peaks[sets.time_of_slot])
        carries = np.exp(np.where(sets.continues, -np.diff(of_slots, prepend=0.0), -np.inf))
        self._forwards, self._backwards = (
            RunningSums(carries),
            RunningSums(np.roll(carries[::-1], 1)),
        )

    def by_time(self, of_rows: Array) -> Array:
        """Rv"""
        sets = self._sets
        pieces = self._into_slot * of_rows[sets.row_of_piece]
        slots = self._forwards.of(totals(sets.slot_of_piece, pieces, len(sets.continues)))
        return totals(sets.time_of_slot, self._into_time * slots, sets.count)

    def by_row(self, of_times: Array) -> Array:
        """Rᵀu"""
        sets = self._sets
        slots = self._backwards.of((self._into_time * of_times[sets.time_of_slot])[::-1])[::-1]
        return totals(sets.row_of_piece, self._into_slot * slots[sets.slot_of_piece], sets.rows)


def totals(places: Indices, values: Array, count: int) -> Array:
    # With nothing to add, bincount gives integers.
    return np.asarray(np.bincount(places, values, count), np.float64)


def _ranks(times: Times) -> tuple[Indices, Indices | None, int]:
    """Of the exits and the entries among them all, and a number above every rank."""
    every = times.exit if times.entry is None else np.append(times.exit, times.entry)
    distinct, places = np.unique(every, return_inverse=True)
    steps = np.cumsum(np.diff(distinct, prepend=-np.inf) > _TIED * distinct)
    ranks: Indices = steps[places].astype(np.intp)
    rows = len(times.exit)
    return ranks[:rows], None if times.entry is None else ranks[rows:], len(distinct) + 1


def _places(keys: Indices, wanted: Indices) -> Indices:
    """How many keys are at most each. In order, the searches stay in the cache."""
    order, places = np.argsort(wanted), np.empty_like(wanted)
    places[order] = np.searchsorted(keys, wanted[order], side="right")
    return places
