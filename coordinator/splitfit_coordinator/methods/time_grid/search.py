"""The narrowest spans of time that hold enough rows of each kind, over all sites.

A span is a half of a half of a group's whole grid, from its first key up to, and without, its
second. Only one that holds enough is looked into. The sites' half,
`splitfit_agent.methods.time_grid.search`, explains how no count is opened.
"""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from splitfit_coordinator.setup.cells import counts_field
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.time_grid import LEVELS, PRIME, SPAN, Keys, as_keys, fewest_rows
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Answer, Envelope, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Field, Layout

BRIEF_STAYS = (
    "Some rows enter and leave within one step of time, and are taken to be at risk in it, which "
    "raises the hazard. A smaller --time-step makes them fewer, if no policy merges the steps."
)

MOST_STEPS = 20_000
# For each kind in one round, which makes 2 MB.
_MOST_TESTS = 2**18
_MOST_LOOKS = 5


class Search(Struct):
    coding: Coding
    kinds: tuple[str, ...]
    groups: int
    deals: bool
    found: Arrays = {}
    """By kind: the spans that hold enough, though neither half is known to."""
    looks: int = 0
    merged: bool = False
    """Whether any row is in a step that does not hold enough by itself."""

    @staticmethod
    def of(
        spec: FitSpec, coding: Coding, kinds: Sequence[str], groups: int, sites: int
    ) -> "Search":
        limited = coding.clearance is not None and coding.clearance.limit > 1
        return Search(coding, tuple(kinds), groups, deals=limited and spec.masks(sites))

    @property
    def limit(self) -> int:
        return self.coding.clearance.limit if self.coding.clearance else 1

    def spans(self, kind: str, group: int = 0) -> Keys:
        spans = as_keys(self.found[kind])
        return np.asarray(spans[spans[:, 0] // SPAN == group])

    def first_query(self) -> Query:
        return Query("grid_secret", self.coding, {}, Layout(())) if self.deals else self._doubling()

    def advance(self, answer: Answer) -> Query | None:
        """None once it is over."""
        if answer.asked.step == "grid_secret":
            return self._doubling(answer.envelopes)
        if answer.asked.step == "grid_strays":
            self.merged = bool(answer.sums["strays"].any())
            return None
        self.looks += 1
        deeper = {}
        for field in answer.asked.reply.fields:
            sums = answer.sums[field.name].reshape(field.shape)
            enough = (sums % PRIME != 0).all(axis=1)
            unopened = self._narrow(field.name, as_keys(answer.asked.arrays[field.name]), enough)
            if len(unopened):
                deeper[field.name] = _within(unopened, _MOST_TESTS // field.shape[1])
        unfinished = bool(deeper) and self.looks == _MOST_LOOKS
        if max(map(len, self.found.values())) > MOST_STEPS or (unfinished and self.limit == 1):
            raise InputError(
                f"--time-step is too fine for these times: a grid has at most {MOST_STEPS:,} steps "
                "with rows in them, and fewer if they are very far apart. Widen it."
            )
        if deeper and not unfinished:
            return self._asking(deeper)
        self.merged = any((spans[:, 1] - spans[:, 0] > 1).any() for spans in self.found.values())
        if self.merged or self.limit == 1:
            return None
        steps = {kind: spans[:, 0] for kind, spans in self.found.items()}
        return Query("grid_strays", self.coding, steps, Layout((counts_field("strays", 1),)))

    def _doubling(self, envelopes: tuple[Envelope, ...] = ()) -> Query:
        """The spans that begin at 0, and the later half of each."""
        ends = 2 ** np.arange(LEVELS + 1)
        spans = np.vstack(
            [np.column_stack([0 * ends, ends]), np.column_stack([ends // 2, ends])[1:]]
        )
        spans = np.vstack([spans + SPAN * group for group in range(self.groups)])
        return self._asking(dict.fromkeys(self.kinds, spans), envelopes)

    def _asking(self, spans: dict[str, Keys], envelopes: tuple[Envelope, ...] = ()) -> Query:
        fields = (
            Field(kind, (len(asked), fewest_rows(kind, self.limit)), 1, 0, raw=True)
            for kind, asked in spans.items()
        )
        arrays = {kind: asked.astype(float) for kind, asked in spans.items()}
        return Query("grid_search", self.coding, arrays, Layout(tuple(fields)), (), envelopes)

    def _narrow(self, kind: str, asked: Keys, enough: np.typing.NDArray[np.bool_]) -> Keys:
        """Gives the new spans whose halves are yet to be asked about."""
        earlier = as_keys(self.found.get(kind, np.zeros((0, 2))))
        full, narrowest = _numbers(asked[enough]), np.vstack([earlier, asked[enough]])
        narrowest = narrowest[~np.isin(_numbers(narrowest), full // 2)]
        self.found = self.found | {kind: narrowest[np.argsort(narrowest[:, 0])].astype(float)}
        numbers = _numbers(narrowest)
        unopened = np.isin(numbers, full) & ~np.isin(2 * numbers, _numbers(asked))
        return np.asarray(narrowest[unopened & (narrowest[:, 1] - narrowest[:, 0] > 1)])


def shared_steps(series: Sequence[Keys]) -> list[list[int]]:
    """For each series of spans, the ends of merged steps that each hold one of its spans whole.

    A step waits for every series that has a span to come, so each list is the start of the longest.
    """
    ends: list[list[int]] = [[] for _ in series]
    within = [(spans - [0, 1]) % SPAN for spans in series]
    start = 0
    while True:
        places = [np.searchsorted(spans[:, 0], start) for spans in within]
        going = [at for at, spans in enumerate(within) if places[at] < len(spans)]
        if not going:
            return ends
        end = max(int(within[at][places[at], 1]) for at in going)
        for at in going:
            ends[at].append(end)
        start = end + 1


def _numbers(spans: Keys) -> Keys:
    """As in a heap, where the halves of n are 2n and 2n + 1. The top bit is above every key."""
    return np.asarray((2**52 + spans[:, 0]) // (spans[:, 1] - spans[:, 0]))


def _within(spans: Keys, most: int) -> Keys:
    """Their halves, and the halves of those, as far down as `most` allows."""
    levels: list[Keys] = []
    while len(spans := spans[spans[:, 1] - spans[:, 0] > 1]):
        if levels and sum(map(len, levels)) + 2 * len(spans) > most:
            break
        middles = spans.sum(axis=1) // 2
        spans = np.column_stack([spans[:, 0], middles, middles, spans[:, 1]]).reshape(-1, 2)
        levels.append(spans)
    return np.vstack(levels)
