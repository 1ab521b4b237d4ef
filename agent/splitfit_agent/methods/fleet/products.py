"""Set-up: the raw products of every two of a device's columns, with a constant and the target."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.setup import moments
from splitfit_agent.setup.workspace import Workspace
from splitfit_agent.tables.sparse_table import Matrix, SparseTable
from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.rounds import Request
from splitfit_core.numerics.symmetric import to_triangle

_BLOCK_ROWS = 4096


def answer(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    # A column that this device alone withholds would be lost to the whole fleet, so it refuses.
    rows = workspace.rows_scaled_by(np.ones(workspace.coding.width))
    values = moments.answer(workspace, request, state)[1]
    values["unforeseen"] = np.array(float(has_further_columns(workspace)))
    if "products" in request.query.reply:
        values["products"] = to_triangle(raw_products(rows.weights, rows.x, rows.y))
    values["log_weights"] = np.array(np.log(rows.weights).sum())
    return {}, values


def has_further_columns(workspace: Workspace) -> bool:
    """Whether its numbered columns go beyond those that the job agreed on."""
    table, agreed = workspace.table, workspace.coding.numbered
    if agreed is None or not isinstance(table, SparseTable):
        return False
    return table.span.last > agreed.last or table.span.first < agreed.first


def raw_products(weights: Array, x: Array | Matrix, y: Array) -> NDArray[Any]:
    """AᵀWA for A = [1, x, y], with fractions where floats would lose a covariance.

    Only deviations from the local mean meet rounding, as in the moments.
    """
    total = weights.sum()
    centres = np.hstack([1.0, weights @ x / total, weights @ y / total])
    about = np.zeros((len(centres), len(centres)))
    deviations = np.zeros(len(centres))
    for start in range(0, len(y), _BLOCK_ROWS):
        at = slice(start, start + _BLOCK_ROWS)
        block = x[at] if isinstance(x, np.ndarray) else x[at].toarray()
        block = np.column_stack([np.ones(len(block)), block, y[at]]) - centres
        about += block.T * weights[at] @ block
        deviations += weights[at] @ block

    products: NDArray[Any] = about + np.outer(centres, total * centres + deviations)
    products += np.outer(deviations, centres)
    far = np.flatnonzero(total * centres**2 > moments.FAR_FROM_ZERO**2 * np.diag(about))
    # The constant is always among them.
    if len(far) == 1:
        return products
    exact = np.vectorize(Fraction, otypes=[object])
    products, c, d = products.astype(object), exact(centres), exact(deviations)
    sums = Fraction(total) * c + d
    for column in far:
        row = exact(about[column]) + c[column] * sums + d[column] * c
        products[column] = products[:, column] = row
    return products
