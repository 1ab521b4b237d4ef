"""Set-up for poly() and ns(): a site's part of a variable's powers, or of its counts on a grid."""

import numpy as np

from splitfit_agent.setup.moments import exact_moments
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.bases import MOST_GRID_POINTS
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Request

_FEWEST_IN_A_GROUP = 3


def centres(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """The rows, and each variable's sum and sum of squares. As in R, weights play no part."""
    # Beside the sums for the means, there is nothing yet to fill a gap with.
    values = _unsettled(workspace, fills="sums" not in request.query.reply)
    sums = [
        exact_moments(np.ones(len(x)), x[:, None], [name]) if len(x) else np.zeros((1, 2), object)
        for name, x in values.items()
    ]
    return {}, {"basis_rows": np.array(len(workspace.rows().y)), "basis_sums": np.vstack(sums)}


def answer(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    arrays, powers, counts = request.query.arrays, [np.zeros(0)], [np.zeros(0)]
    group = max(workspace.policy.min_level_rows, _FEWEST_IN_A_GROUP)
    values = _unsettled(workspace, fills="without_gaps" not in arrays)
    for number, (name, x) in enumerate(values.items()):
        basis = workspace.coding.by_name[name].basis
        assert basis is not None
        if basis.kind == "ns":
            counts.append(counts_on(arrays[f"grid {number}"], x, group))
        else:
            centre, unit = arrays[f"scale {number}"]
            scaled = (x - centre) / unit
            powers.append(np.array([np.sum(scaled**k) for k in range(2 * basis.size + 1)]))
    return {}, {"powers": np.concatenate(powers), "grid_rows": np.concatenate(counts)}


def counts_on(grid: Array, x: Array, group: int) -> Array:
    """The rows up to each point and above the one before, and last those above them all.

    Neighbours are counted in groups, at their mean. So no cell holds fewer than a `group`, and
    the least and greatest values are in none of their own. That moves a rank by under a group.
    """
    if len(grid) > MOST_GRID_POINTS:
        raise SplitfitError("it was asked for counts on too fine a grid.")
    if len(x) < group:
        return np.zeros(len(grid) + 1)
    ordered, starts = np.sort(x), np.arange(len(x) // group) * group
    sizes = np.diff(starts, append=len(x))
    # Rounding must not move tied values off a point.
    means = (np.add.reduceat(ordered, starts) / sizes).clip(
        ordered[starts], ordered[starts + sizes - 1]
    )
    return np.bincount(np.searchsorted(grid, means), sizes, len(grid) + 1).astype(np.float64)


def _unsettled(workspace: Workspace, *, fills: bool) -> dict[str, Array]:
    rows, values = workspace.rows(), {}
    for name in (each.name for each in workspace.coding.unsettled):
        used = rows.kept if fills else rows.kept & ~rows.frame.table.column(name).missing
        values[name] = rows.frame.filled(name, used)
    return values
