"""Which spans of time hold enough rows over all sites, with no count opened.

The usual pooled count shows a small count to the coordinator, and on a fine grid that is a
patient's time. So for a span with c rows in all, the sites sum r·(c − j) modulo a prime for each j
under the limit. They draw the factors r and the order from a secret that the coordinator lacks.
One sum is 0 if c is under the limit, whatever c is, and the others are uniform.
`splitfit_coordinator.methods.time_grid.search` reads them.
"""

import os

import numpy as np

from splitfit_agent.methods.time_grid import secret
from splitfit_agent.methods.time_grid.placing import flag, placed
from splitfit_agent.policy import PolicyError
from splitfit_agent.setup.workspace import Taken, Workspace
from splitfit_core.arrays import Array, Arrays, digest
from splitfit_core.columns.time_grid import PRIME, SPAN, Keys, as_keys, fewest_rows
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Request


def answer(workspace: Workspace, request: Request, state: Arrays) -> Taken:
    spec, query, limit = request.spec, request.query, workspace.policy.min_level_rows
    state, shared = secret.received(workspace, request, state)
    rows, values = placed(workspace, spec.time_step, spec.by), {}
    for field in query.reply.fields:
        kind, (_, fewest) = field.name, field.shape
        if fewest < fewest_rows(kind, limit):
            raise PolicyError.of("min_level_rows", "it was asked about too few rows in a step")
        spans = _checked(query.arrays[kind])
        ends = np.searchsorted(np.sort(rows.of_kind(kind, counted=True)), spans)
        # No factor may serve twice, or the ratio of two sums would be that of two counts.
        use = digest(request.round, kind, query.arrays, query.reply)
        draws = secret.draws(shared, use, len(spans), 1 + fewest)
        first = workspace.site == request.sites[0]
        values[kind] = _blinded(as_keys(ends[:, 1] - ends[:, 0]), draws, first=first)
    return state, values


def strays(workspace: Workspace, request: Request, state: Arrays) -> Taken:
    """Whether any row is outside the steps that hold enough of its kind."""
    rows = placed(workspace, request.spec.time_step, request.spec.by)
    kinds = request.query.arrays.items()
    found = any(not np.isin(rows.of_kind(kind), as_keys(steps)).all() for kind, steps in kinds)
    return state, {"strays": flag(found)}


def _checked(given: Array) -> Keys:
    """Halves of halves only. Spans that ended anywhere could be slid along to find each time."""
    spans = as_keys(given)
    starts, widths = spans[:, 0], spans[:, 1] - spans[:, 0]
    if ((widths < 1) | (widths > SPAN) | ((widths | starts) & (widths - 1) != 0)).any():
        raise SplitfitError("it was asked about a span of time that is not on the grid.")
    return spans


def _blinded(counts: Keys, draws: Keys, *, first: bool) -> Array:
    """This site's terms. The first site takes away each j."""
    fewest = draws.shape[1] - 1
    factors = 1 + draws[:, 1:] % (PRIME - 1)
    tested = (np.arange(fewest) + draws[:, :1] % fewest) % fewest
    terms = factors * ((counts[:, None] - first * tested) % PRIME) % PRIME
    # The sum is not taken modulo the prime, and its carries would tell which sites have rows.
    padding = np.frombuffer(os.urandom(2 * terms.size), "<u2").reshape(terms.shape)
    return np.asarray(terms + PRIME * as_keys(padding), float)
