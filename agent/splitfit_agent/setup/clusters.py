"""Which cluster each row is in. A cluster's name never leaves the site, nor does its size."""

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.disclosure.cells import rows_in_cells, sent_counts
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.setup.rows import Rows
from splitfit_core.arrays import Arrays
from splitfit_core.columns.clusters import exposure
from splitfit_core.columns.coding import Coding
from splitfit_core.job.spec import FitSpec
from splitfit_core.penalties.from_options import layout_of

Numbers = NDArray[np.intp]


def numbered(rows: Rows, spec: FitSpec, coding: Coding, policy: Policy) -> Numbers | None:
    """From 0, or None without --cluster. The site judges them, unless the pool's counts have."""
    if not spec.cluster:
        return None
    numbers, limit = _numbers(rows, spec), policy.min_level_rows
    if not (policy.allow_site_effects or numbers.any()):
        reason = f'all its rows are one cluster of "{spec.cluster}", whose sums are then its own'
        raise PolicyError.of("allow_site_effects", reason)
    pooled = coding.clearance is not None and coding.clearance.limit >= limit
    if limit > 1 and not (pooled and policy.allow_locally_rare):
        count, cells = _counts(numbers, rows, limit)
        if reason := exposure(spec.cluster, count, cells, layout_of(spec, coding).size, limit):
            raise PolicyError.of("allow_locally_rare" if pooled else "min_level_rows", reason)
    return numbers


def counts(rows: Rows, spec: FitSpec, coding: Coding) -> Arrays:
    limit = coding.clearance.limit if coding.clearance else 1
    count, cells = _counts(_numbers(rows, spec), rows, limit)
    return {"clusters": np.array(count), "cluster_cells": sent_counts(cells, limit)}


def _numbers(rows: Rows, spec: FitSpec) -> Numbers:
    """Names match as they are written, so that 007 and 7, or two long IDs, stay apart."""
    names = rows.frame.table.with_levels([spec.cluster]).column(spec.cluster).labels()
    return names.filter(rows.kept).rank("dense").to_numpy().astype(np.intp) - 1


def _counts(numbers: Numbers, rows: Rows, limit: int) -> tuple[int, list[int]]:
    """The clusters, and the cells that `exposure` takes. A row of no weight to speak of is none."""
    sizes = rows_in_cells(numbers, numbers.max(initial=-1) + 1, rows.weights)
    whole = np.bincount(numbers)
    together, outside = sizes[whole > 1].sum(), sizes.sum() - sizes.max(initial=0)
    return len(sizes), [int(together), int(outside), int(np.count_nonzero(sizes < limit))]
