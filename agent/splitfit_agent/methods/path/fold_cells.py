"""A site's part of the pooled count of every cell within each fold."""

from dataclasses import replace

import numpy as np

from splitfit_agent.disclosure.cells import Spread, sent_counts, sent_spreads
from splitfit_agent.methods.path.folds import Indices
from splitfit_agent.setup.formulas import cells as formula_cells
from splitfit_agent.setup.rarity import Cells
from splitfit_agent.setup.workspace import Workspace
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_core.arrays import Arrays
from splitfit_core.errors import SplitfitError
from splitfit_core.job.sums import Layout


def count(workspace: Workspace, folds: Indices, reply: Layout) -> Arrays:
    coding = workspace.coding
    rows = workspace.rows_under(coding)
    if coding.clearance is None or rows.cells is None:
        raise SplitfitError("it was asked to count cells, and given no limit.")
    limit, policy = coding.clearance.limit, workspace.policy
    count, _, width = next(each.shape for each in reply.fields if each.name == "fold_spreads")
    exempt = isinstance(workspace.table, SparseTable) and policy.allow_rare_sparse_columns
    spreads, levels = [], []
    for fold in range(count):
        cells = _among(rows.cells, folds == fold)
        numbers = [Spread(0)] * coding.numbers if exempt else cells.of_numbers(limit)
        spreads.append(sent_spreads([*numbers, *cells.of_roles(limit)], limit, width // 2))
        levels.append([n for each in coding.features if each.levels for n in cells.of_levels(each)])
        levels[-1] += formula_cells.counts(cells, limit)
    return {"fold_spreads": np.array(spreads), "fold_levels": sent_counts(np.array(levels), limit)}


def _among(cells: Cells, chosen: np.typing.NDArray[np.bool_]) -> Cells:
    """`chosen` is of the rows that are kept."""
    kept = cells.kept.copy()
    kept[cells.kept] = chosen
    weights = None if cells.weights is None else cells.weights[chosen]
    return replace(cells, kept=kept, weights=weights, weightless=np.zeros_like(kept))
