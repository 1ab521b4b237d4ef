"""A site's counts of events and risk sets. No time and no stratum's name leaves the site."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.disclosure.cells import rows_in_cells, sent_counts
from splitfit_agent.linear.cox.risk_sets import RiskSets
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.setup.events import at_risk
from splitfit_agent.setup.rows import Rows
from splitfit_agent.tables.events import event_kinds
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.events import exposure
from splitfit_core.job.spec import FitSpec


def counts(rows: Rows, spec: FitSpec, coding: Coding) -> Arrays:
    limit = coding.clearance.limit if coding.clearance else 1
    contested, compared, *others = _cells(rows, spec, coding)
    # The rows compared are judged against more than the limit, so they get no noise.
    cells = np.insert(sent_counts([contested, *others], limit), 1, compared)
    return {"events": np.array(rows.y.sum()), "event_cells": cells}


def check(rows: Rows, spec: FitSpec, coding: Coding, policy: Policy) -> None:
    """On the site's own counts, unless the pool's have been judged."""
    limit = policy.min_level_rows
    pooled = coding.clearance is not None and coding.clearance.limit >= limit
    if limit == 1 or (pooled and policy.allow_locally_rare) or not rows.y.any():
        return
    reason = exposure(spec.event, coding, _cells(rows, spec, coding), len(rows.y), limit)
    if not reason and spec.time_step is None:
        reason = at_risk.exposure(rows, limit)
    if reason:
        raise PolicyError.of("allow_locally_rare" if pooled else "min_level_rows", reason)


def _cells(rows: Rows, spec: FitSpec, coding: Coding) -> list[int]:
    """As `exposure` takes them. A row of no weight to speak of is none."""
    assert rows.times is not None
    times, weights = rows.times, rows.weights

    def count(places: NDArray[Any], cells: int) -> list[int]:
        return list(rows_in_cells(places.astype(np.intp), cells, weights))

    kinds = event_kinds(rows.frame.table.column(spec.event), spec, coding)[rows.kept]
    strata = count(times.strata, times.strata.max(initial=0) + 1)
    compared = np.ones(len(weights), bool)
    # A shared baseline's risk sets span the sites, and its own grid guards them.
    if spec.time_step is None:
        compared = RiskSets(times, rows.y > 0).compared()
    return [
        count(compared & (rows.y > 0), 2)[1],
        count(compared, 2)[1],
        sum(strata) - max(strata),
        *count(kinds, 1 + len(coding.positive)),
    ]
