"""A site's half of Cox's model with a shared baseline.

With w = weight·exp(x·z), only each step's Σw is opened. Its Σwx is not: if one row of a step has
some level, that column's sums are that row's w at each z, and their logarithms solve for the row.
The Hessian needs only the products of those sums, which a secret rotation across the steps keeps.
Second moments are added over all steps here, with the hazard that the coordinator sends back.
"""

from dataclasses import dataclass

import numpy as np

from splitfit_agent.methods.time_grid import secret
from splitfit_agent.methods.time_grid.placing import check_own_cells, flag, placed
from splitfit_agent.policy import PolicyError
from splitfit_agent.setup import clusters, events
from splitfit_agent.setup.workspace import Taken, Workspace
from splitfit_core.arrays import Array, Arrays, digest
from splitfit_core.columns.time_grid import EVENTS, EXITS, MOST_OPENINGS, Keys, as_keys
from splitfit_core.job.rounds import Request
from splitfit_core.numerics.symmetric import to_triangle

_COORDINATES = EXITS, "centres", "factors", "total_weight", "offset_mean"
# Each opening is followed by its derivatives, and robust errors take one more round.
_MOST_ROUNDS = 2 * MOST_OPENINGS + 1


@dataclass(frozen=True)
class _Rows:
    x: Array
    """Standardised, after a column of ones."""
    offset: Array
    weights: Array
    """Shares of the pooled total."""
    events: Array
    first: Keys
    last: Keys
    """The steps at which a row is at risk, from and to."""
    steps: int
    brief_stays: bool

    def at_risk(self, values: Array) -> Array:
        """For each step, the sum over the rows at risk."""
        change = np.bincount(self.last + 1, values, self.steps + 1)
        change -= np.bincount(self.first, values, self.steps + 1)
        return np.cumsum(change[:0:-1], dtype=float)[::-1]

    def while_at_risk(self, values: Array) -> Array:
        """For each row, the sum over its steps."""
        totals = np.cumsum(np.insert(values, 0, 0.0, axis=0), axis=0)
        return np.asarray(totals[self.last + 1] - totals[self.first])


def answer(workspace: Workspace, request: Request, state: Arrays) -> Taken:
    arrays, wanted = request.query.arrays, request.query.reply
    state, shared = secret.received(workspace, request, _charged(workspace, request, state))
    rows = _rows(workspace, request)
    values: Arrays = {}
    if "step_events" in wanted:
        weighed = rows.weights * rows.events
        values["step_events"] = np.bincount(rows.last, weighed, rows.steps).astype(float)
        values["event_sums"] = np.append(weighed @ rows.offset, weighed @ rows.x[:, 1:])
        values["brief_stays"] = flag(rows.brief_stays)
    # A step that overshoots gives infinities, which the reply counts as an overflow.
    with np.errstate(over="ignore", invalid="ignore"):
        risks = np.exp(rows.x @ arrays["z"] + rows.offset)
        w = rows.weights * risks
        if "risk_sums" in wanted:
            return state, values | {"risk_sums": rows.at_risk(w)}
    # A step's scale is √events / Σw, and its hazard is events / Σw.
    hazard, scales = arrays["hazard"], arrays["scales"][:, None]
    use = digest([arrays[name] for name in (*_COORDINATES, "z", "scales")])
    if "gradient_spread" in wanted:
        means = secret.rotated(arrays["rotated_means"], shared, use, back=True)
        means = means * scales / np.where(hazard > 0, hazard, 1.0)[:, None]
        means = np.insert(means, 0, 1.0, axis=1)
        return state, {"gradient_spread": _spread(workspace, rows, risks, hazard, means)}
    sums = np.column_stack([rows.at_risk(w * x) for x in rows.x.T])
    return state, {
        "second_moments": to_triangle((rows.x.T * (w * rows.while_at_risk(hazard))) @ rows.x),
        "rotated_means": secret.rotated(scales * sums[:, 1:], shared, use),
    }


def _charged(workspace: Workspace, request: Request, state: Arrays) -> Arrays:
    """The steps hide their rows from so many sums on one grid, whatever the coordinator asks."""
    arrays = request.query.arrays
    grid = np.frombuffer(digest(arrays[EXITS]), np.uint8)
    spent = state.get("spent", np.zeros(2)) + np.array(["risk_sums" in request.query.reply, 1])
    if workspace.policy.min_level_rows > 1:
        if spent[0] > MOST_OPENINGS or spent[1] > _MOST_ROUNDS:
            reason = f"a job may open the sums of its risk sets only {MOST_OPENINGS} times"
            raise PolicyError.of("min_level_rows", reason)
        if not np.array_equal(state.get("grid", grid), grid):
            raise PolicyError.of("min_level_rows", "a job may not change its steps of time")
    return state | {"spent": spent, "grid": grid}


def _rows(workspace: Workspace, request: Request) -> _Rows:
    arrays, cache = request.query.arrays, workspace.cache
    key = digest([arrays[name] for name in _COORDINATES])
    if cache.get("risk sets", (b"",))[0] != key:
        cache["risk sets"] = key, _standardised(workspace, request)
    found: _Rows = cache["risk sets"][1]
    return found


def _standardised(workspace: Workspace, request: Request) -> _Rows:
    arrays, on_grid = request.query.arrays, placed(workspace, request.spec.time_step, "")
    rows, steps = workspace.rows_scaled_by(arrays["factors"]), as_keys(arrays[EXITS])
    events.check(rows, workspace.spec, workspace.coding, workspace.policy)
    # The last step takes all that is later.
    last = np.minimum(np.searchsorted(steps, on_grid.exits), len(steps) - 1)
    for kind, chosen in ((EXITS, on_grid.weighty), (EVENTS, on_grid.weighty & on_grid.events)):
        check_own_cells(workspace, kind, np.bincount(last[chosen]))
    first = np.zeros_like(last)
    if on_grid.entered is not None:
        first = np.searchsorted(steps, on_grid.entered, "right")
    x = np.ones((len(last), 1 + len(arrays["factors"])), order="F")
    x[:, 1:] = (rows.x - arrays["centres"]) * arrays["factors"]
    offset = np.zeros(len(last)) if rows.offset is None else rows.offset - arrays["offset_mean"]
    # As every row is in its last step's sums, no mix of the sums has fewer rows than a step has.
    brief, first = bool((first > last).any()), np.minimum(first, last)
    weights = rows.weights / arrays["total_weight"]
    return _Rows(x, offset, weights, rows.y, first, last, len(steps), brief)


def _spread(workspace: Workspace, rows: _Rows, risks: Array, hazard: Array, means: Array) -> Array:
    """The outer products of the score residuals, of rows or of clusters."""
    expected = rows.x * rows.while_at_risk(hazard)[:, None]
    expected -= rows.while_at_risk(hazard[:, None] * means)
    scores = rows.events[:, None] * (rows.x - means[rows.last]) - risks[:, None] * expected
    scores *= rows.weights[:, None]
    numbers = clusters.numbered(
        workspace.rows(), workspace.spec, workspace.coding, workspace.policy
    )
    if numbers is not None:
        scores = np.column_stack([np.bincount(numbers, column) for column in scores.T])
    return to_triangle(scores.T @ scores)
