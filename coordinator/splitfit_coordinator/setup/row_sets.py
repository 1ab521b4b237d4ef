"""Set-up under a policy: whether a job's rows are too few, or too near to all or to another job's.

The sites' half, `splitfit_agent.guards.row_sets`, explains the slots.
"""

import numpy as np

from splitfit_coordinator.setup.cells import counts_field, refusal
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns import guarding
from splitfit_core.columns.coding import Coding
from splitfit_core.job.methods import METHODS
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout

_SLOTS_A_COMPARISON = 32
_FEWEST_SLOTS, _MOST_SLOTS = 2**10, 2**21
# Sites mostly remember the same jobs. One that has far more than the rest refuses to rely on them.
_MOST_OVER_THE_MEAN = 4


def counting(spec: FitSpec, coding: Coding) -> Layout:
    sums = 1 + len(coding.features) * METHODS[spec.method].sums_by_column
    fields = counts_field("rows_kept", 1), counts_field("rows_removed", sums)
    return Layout((*fields, counts_field("near", 1), counts_field("comparisons", 2)))


def comparing(slots: int) -> Layout:
    return Layout((counts_field("rows_apart", slots),))


def counted(spec: FitSpec, sums: Arrays, limit: int) -> tuple[Arrays, int]:
    """The verdict, and how many slots the comparisons need. With none, no site has a small one."""
    if sums["rows_kept"][0] < limit:
        raise refusal(guarding.keeps_few(limit))
    if _has_small(sums["rows_removed"], limit):
        raise refusal(guarding.removes_few(limit))
    filters = bool(sums["rows_removed"][0])
    verdict = {guarding.FILTERS: np.array(float(filters))}
    if not sums["near"][0] or not (filters or spec.by):
        return verdict, 0
    total, sites = map(int, sums["comparisons"])
    slots = _SLOTS_A_COMPARISON * min(total, _MOST_OVER_THE_MEAN * total // sites)
    return verdict, min(max(slots, _FEWEST_SLOTS), _MOST_SLOTS)


def compared(sums: Arrays, limit: int) -> Arrays:
    if _has_small(sums["rows_apart"], limit):
        raise refusal(guarding.nearly_repeats(limit))
    return {guarding.FAR: guarding.packed(sums["rows_apart"] >= limit)}


def _has_small(counts: Array, limit: int) -> bool:
    return bool(((counts > 0) & (counts < limit)).any())
