"""A site's part in the check that no row has a high leverage in the pooled design.

The pooled Gram matrix would itself show such a row. So a site leaves out of it the rows that stand
out among its own, and then judges those against it. That can only overstate their leverage.
`splitfit_coordinator.setup.leverage` reads the sums.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.disclosure.cells import sent_counts
from splitfit_agent.disclosure.leverage import Design, leverages, ordinary_rows
from splitfit_agent.methods.fleet.products import raw_products
from splitfit_agent.policy import PolicyError
from splitfit_agent.setup.leverage import design_of, standing_out
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns import guarding
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Query
from splitfit_core.numerics.symmetric import from_triangle, to_triangle, triangle_length

# The least share of its weight with which a row enters the Gram matrix.
_LEAST_SHARE = 0.5
# The squares of larger values do not fit a field, and the moments will refuse them.
_LARGEST = 1e30


def answer(workspace: Workspace, query: Query) -> Arrays:
    if not workspace.policy.allow_locally_rare:
        judge(workspace, query.arrays)
    values = {"high_leverage": sent_counts([_is_in_doubt(workspace, query.arrays)], 1)}
    if "ordinary_products" in query.reply:
        design = design_of(workspace)
        values["ordinary_products"] = to_triangle(_products(design, _shares(workspace, design)))
    return values


def judge(workspace: Workspace, verdicts: Arrays) -> None:
    policy = workspace.policy
    trusted = verdicts if policy.allow_locally_rare else {}
    if policy.min_level_rows > 1 and _is_in_doubt(workspace, trusted):
        rule = "min_level_rows" if policy.allow_locally_rare else "allow_locally_rare"
        raise PolicyError.of(rule, guarding.STANDS_OUT)


def _is_in_doubt(workspace: Workspace, verdicts: Arrays) -> bool:
    high = standing_out(workspace)
    if not high.any() or guarding.GRAM not in verdicts:
        return bool(high.any())
    design, pooled = design_of(workspace), verdicts[guarding.GRAM]
    if pooled.shape != (triangle_length(design.width),) or not np.isfinite(pooled).all():
        raise SplitfitError("it was sent a Gram matrix that is not of the job's design.")
    found = leverages(design, 1 - _shares(workspace, design), from_triangle(pooled))
    return not (found[high] <= guarding.MOST_LEVERAGE).all()


def _shares(workspace: Workspace, design: Design) -> Array:
    """Of each row's weight, in the Gram matrix that is sent.

    They are secret and uneven, or the fit's own Hessian less this matrix would be the rows that
    were left out. The table fixes them, so that asking again shows nothing new. A device draws
    them for each design, or two sums of the same products could differ by just one device.
    """
    spec, sent = workspace.spec, np.ones(len(design.weights), bool)
    if spec.has_plain_design and not spec.fleet:
        # A fit with no formula opens this very matrix.
        return sent.astype(float)
    if not spec.has_plain_design:
        sent = ordinary_rows(design, standing_out(workspace))
        # The products of a handful of rows come near to showing them.
        sent &= 2 * np.count_nonzero(sent) >= workspace.policy.min_rows
    seed = workspace.table.fingerprint() + (workspace.coding.digest if spec.fleet else b"")
    return sent * np.random.default_rng(list(seed)).uniform(_LEAST_SHARE, 1.0, len(sent))


def _products(design: Design, shares: Array) -> NDArray[Any]:
    sent = np.flatnonzero(shares)
    x = design.x[sent] if isinstance(design.x, np.ndarray) else design.x[sent].toarray()
    columns = np.column_stack([x, design.more[sent]])
    if not len(sent) or np.abs(columns).max() > _LARGEST:
        return np.zeros((design.width, design.width))
    return raw_products((design.weights * shares)[sent], columns[:, :-1], columns[:, -1])
