"""A site's half of `splitfit survival`: its counts of events, censored rows and entries."""

import numpy as np

from splitfit_agent.methods.time_grid.placing import check_own_cells, flag, placed
from splitfit_agent.policy import Policy
from splitfit_agent.setup import description, events, moments
from splitfit_agent.setup.workspace import Taken, Workspace
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Description
from splitfit_core.columns.time_grid import CENSORED, ENTRIES, EVENTS, SPAN, Keys, as_keys
from splitfit_core.job.rounds import Request
from splitfit_core.job.spec import FitSpec


def describe(table: Table, spec: FitSpec, policy: Policy) -> Description:
    """As for a Cox model whose one feature, if any, is the column of the groups."""
    by = (spec.by,) if spec.by else ()
    model = FitSpec(
        loss="cox",
        target=spec.target,
        event=spec.event,
        entry=spec.entry,
        positive=spec.positive,
        where=spec.where,
        features=by,
        categorical=by,
        drop=() if by else tuple(name for name in table.names if name not in spec.roles),
    )
    return description.describe(table, model, policy)


def count_rows(workspace: Workspace, request: Request, state: Arrays) -> Taken:
    spec, rows = request.spec, workspace.rows()
    recoded = any((each & rows.kept).any() for each in rows.frame.merged.values())
    values = moments.row_counts(workspace, request.query) | {"recoded": flag(recoded)}
    return state, values | events.counts(rows, spec, workspace.coding)


def count_steps(workspace: Workspace, request: Request, state: Arrays) -> Taken:
    """The request has the steps at which each kind of row is counted."""
    rows = placed(workspace, request.spec.time_step, request.spec.by)
    steps = {kind: as_keys(keys) for kind, keys in request.query.arrays.items()}
    groups = rows.exits // SPAN
    has = {kind: np.isin(groups, steps[kind] // SPAN) for kind in (EVENTS, CENSORED)}
    # In no count at all, the few rows of a rare kind would be the group less the other kind.
    as_event = has[EVENTS] & (rows.events | ~has[CENSORED])
    shown = has[EVENTS] | has[CENSORED]
    places = {
        EVENTS: _next_step(rows.exits[as_event], steps[EVENTS]),
        CENSORED: _next_step(rows.exits[has[CENSORED] & ~as_event], steps[CENSORED]),
    }
    values = {}
    if rows.entered is not None:
        firsts = rows.firsts[shown]
        places[ENTRIES] = np.searchsorted(steps[ENTRIES], firsts, "right") - 1
        values["brief_stays"] = flag((rows.entered == rows.exits).any())
    for kind, at in places.items():
        counts = np.bincount(at, minlength=len(steps[kind]))
        values[kind] = counts.astype(float)
        check_own_cells(workspace, kind, counts)
    return state, values | {"recounted": flag((as_event != rows.events)[shown].any())}


def _next_step(keys: Keys, steps: Keys) -> Keys:
    """The place of each one's step, or the next. A group's last step takes all that is later."""
    last = np.searchsorted(steps, (keys // SPAN + 1) * SPAN) - 1
    return as_keys(np.minimum(np.searchsorted(steps, keys), last))
