"""Each rank holds its own sites. A sum is one Allreduce, and every rank takes the method's step."""

from collections import Counter
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from splitfit.engines import rounds
from splitfit.engines.inprocess import SitesHere
from splitfit_agent.policy import ONE_OWNER, Policy
from splitfit_agent.site import Site
from splitfit_agent.table import Table
from splitfit_core.arrays import digest
from splitfit_core.columns import Description, quoted
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job import FitSpec
from splitfit_core.model import Progress
from splitfit_core.result import Result
from splitfit_core.rounds import Opening, Request
from splitfit_core.sums import Layout, Words

Value = TypeVar("Value")

WORLD = MPI.COMM_WORLD


def run(
    spec: FitSpec,
    tables: Mapping[str, Table],
    device: str,
    on_progress: Callable[[Progress], None],
    policy: Policy = ONE_OWNER,
) -> Result:
    """Every rank calls this with its own tables, which may be none, and gets the same result."""
    sites = on_every_rank(
        lambda: [Site(name, t, device, policy, restarts=False) for name, t in tables.items()]
    )
    return rounds.run_rounds(spec, _Ranks(SitesHere(sites)), on_progress)


def on_every_rank(work: Callable[[], Value]) -> Value:
    """If it fails on one rank, all raise that rank's error, so that none is left waiting."""
    try:
        value = work()
    except Exception as error:
        _raise_first(error)
        raise
    _raise_first(None)
    return value


class _Ranks:
    def __init__(self, here: SitesHere) -> None:
        self._here = here
        held = Counter(chain.from_iterable(WORLD.allgather(here.names)))
        if repeated := [name for name, ranks in held.items() if ranks > 1]:
            raise InputError(f"site {quoted(repeated)} is on two ranks; give it just one file.")
        self.names = tuple(sorted(held))

    def describe(self, opening: Opening) -> dict[str, Description]:
        parts = WORLD.allgather(on_every_rank(lambda: self._here.describe(opening)))
        return {name: description for part in parts for name, description in part.items()}

    def total(self, request: Request) -> rounds.Total:
        layout, failure = request.ask.reply, None
        try:
            total, letters = self._here.total(request)
        except Exception as error:
            total, letters, failure = layout.zeros(), [], error
        # Two more words ride along: a count of failures, and proof that all ranks asked the same.
        mark = int.from_bytes(digest(request.ask.step, request.ask.arrays)[:4])
        words = np.append(total, np.array([failure is not None, mark], np.uint64))
        _allreduce(layout, words)
        if words[-2]:
            _raise_first(failure)
        if words[-1] != WORLD.size * mark:
            raise SplitfitError("the ranks took different steps; they need the same processors.")
        if request.spec.pairs_all_sites:
            letters = sorted(chain(*WORLD.allgather(letters)), key=lambda letter: letter.sender)
        return words[:-2], letters


def _allreduce(layout: Layout, words: Words) -> None:
    def add(term_bytes: Any, total_bytes: Any, _: MPI.Datatype) -> None:
        term, total = (np.frombuffer(data, np.uint64) for data in (term_bytes, total_bytes))
        layout.add(total[:-2], term[:-2])
        total[-2:] += term[-2:]

    # As one element, so that MPI cannot cut a number between its words.
    whole, operation = MPI.UINT64_T.Create_contiguous(len(words)).Commit(), MPI.Op.Create(add, True)
    try:
        WORLD.Allreduce(MPI.IN_PLACE, [words, 1, whole], operation)
    finally:
        operation.Free()
        whole.Free()


def _raise_first(own: Exception | None) -> None:
    for error in filter(None, WORLD.allgather(_portable(own))):
        raise error from None


def _portable(error: Exception | None) -> SplitfitError | None:
    if error is None:
        return None
    kind = InputError if isinstance(error, InputError) else SplitfitError
    known = isinstance(error, SplitfitError)
    return kind(str(error) if known else f"rank {WORLD.rank} failed with {error!r}.")
