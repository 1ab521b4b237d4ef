"""Takes a step only if the job's rows and design pass, and answers the rounds that judge them."""

import os
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from msgspec.structs import replace

from splitfit_agent.guards import leverage, row_sets, selection
from splitfit_agent.guards.selection import Selection
from splitfit_agent.guards.sketches import header_of, row_hashes
from splitfit_agent.methods.table import HALVES
from splitfit_agent.setup.workspace import Step, Taken, Workspace
from splitfit_agent.storage.row_memory import RowMemory, UsedRows
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Arrays
from splitfit_core.columns import guarding
from splitfit_core.job.methods import METHODS
from splitfit_core.job.rounds import Request
from splitfit_core.job.sums import Layout, Words


@dataclass(frozen=True)
class WholeFile:
    """Before the job's filter."""

    as_read: Table
    as_named: Table
    """With the job's spellings, and only the columns that it may see."""


class Guard:
    def __init__(self, memory: RowMemory | None) -> None:
        """A site with no `memory` serves a single job."""
        self._memory = memory

    @cached_property
    def _hashes(self) -> WeakKeyDictionary[Table, Words]:
        """Made only for a memory: Dask pickles its sites, which have none, to move them."""
        return WeakKeyDictionary()

    def take(
        self, step: Step, workspace: Workspace, file: WholeFile, request: Request, state: Arrays
    ) -> Taken:
        """The step is not taken if its sums must wait for a verdict."""
        query, spec = request.query, request.spec
        if guarding.ROW_SETS not in HALVES[spec.method].steps:
            return step(workspace, request, state)
        if query.step == guarding.ROW_SETS:
            return state, self._count(workspace, file, request)
        if "rows passed" not in workspace.cache:
            self._judge_and_remember(workspace, file, request)
            workspace.cache["rows passed"] = True

        values: Arrays = {}
        check, name = guarding.parts_of(query.step)
        unjudged = spec.derives_columns and "design passed" not in workspace.cache
        if check:
            values = leverage.answer(workspace, query)
            if not name or must_wait(values):
                return state, values
        elif unjudged and name not in guarding.BEFORE_LEVERAGE:
            leverage.judge(workspace, query.arrays)
            workspace.cache["design passed"] = True
        own = replace(query, step=name, arrays=guarding.without_verdicts(query.arrays))
        taken: Any = step(workspace, replace(request, query=own), state)
        return taken[0], taken[1] | values, *taken[2:]

    def _count(self, workspace: Workspace, file: WholeFile, request: Request) -> Arrays:
        chosen, arrays = _selection(workspace, file, request), request.query.arrays
        filters = bool(arrays.get(guarding.FILTERS, True))
        apart = self._distances(request, chosen, file, filters=filters)
        if not workspace.policy.allow_locally_rare:
            self._judge(workspace, chosen, file, request)
        return row_sets.answer(request, chosen, apart)

    def _judge_and_remember(self, workspace: Workspace, file: WholeFile, request: Request) -> None:
        memory, selects = self._memory, request.spec.selects_rows
        if memory is None and not (selects and workspace.policy.min_level_rows > 1):
            return
        known = memory.of(request.job) if memory else []
        if known and not selects:
            return
        chosen, used = _selection(workspace, file, request), None
        if memory is not None:
            table = file.as_read
            used = row_sets.used_rows(request, chosen, header_of(table), self._hashes_of(table))
            if any(_has_the_rows_of(each, used) for each in known):
                return
        with memory.alone() if memory else nullcontext():
            if selects:
                self._judge(workspace, chosen, file, request)
            if memory is not None and row_sets.shows_sites(request.spec):
                earlier, limit = memory.but(request.job), workspace.policy.min_level_rows
                hashes = self._hashes_of(file.as_read)
                row_sets.judge_site_effects(request.spec, chosen, earlier, hashes, limit)
            if memory is not None and used is not None:
                memory.add(used, selects=selects)

    def _judge(
        self, workspace: Workspace, chosen: Selection, file: WholeFile, request: Request
    ) -> None:
        policy, verdicts = workspace.policy, request.query.arrays
        if policy.min_level_rows > 1:
            pooled = policy.allow_locally_rare and verdicts.get(guarding.FILTERS)
            filters = bool(pooled or chosen.removed.any())
            apart = self._distances(request, chosen, file, filters=filters)
            row_sets.judge(chosen, apart, verdicts, policy)

    def _distances(
        self, request: Request, chosen: Selection, file: WholeFile, *, filters: bool
    ) -> dict[str, int]:
        earlier = self._memory.but(request.job) if self._memory else []
        return row_sets.distances(request, chosen, earlier, self._hashes_of(file.as_read), filters)

    def _hashes_of(self, table: Table) -> row_sets.Hashes:
        @cache
        def hashes(header: tuple[str, ...]) -> Words:
            # An earlier job may have met the file before it gained a column.
            if header != header_of(table):
                return row_hashes(table, header)
            if table not in self._hashes:
                self._hashes[table] = row_hashes(table, header)
            return self._hashes[table]

        return hashes


def must_wait(values: Arrays) -> bool:
    return "high_leverage" in values and bool(values["high_leverage"].any())


def with_noise(layout: Layout, values: Arrays, terms: int) -> Words:
    """Zeros in the fields that have no value would open the other sites' sum."""
    given = Layout(tuple(field for field in layout.fields if field.name in values))
    packed = layout.scrambled(os.urandom(8 * layout.words), but={})
    packed[layout.words_of(given)] = given.pack(values, terms)
    return packed


def _selection(workspace: Workspace, file: WholeFile, request: Request) -> Selection:
    by_column = METHODS[request.spec.method].sums_by_column
    select = selection.of_each_column if by_column else selection.of_complete_rows
    return select(workspace, file.as_named, request.spec)


def _has_the_rows_of(known: UsedRows, used: UsedRows) -> bool:
    return set(used.columns) <= set(known.columns) and all(
        name in known.sets and np.array_equal(known.sets[name].rows, each.rows)
        for name, each in used.sets.items()
    )
