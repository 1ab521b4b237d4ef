"""Set-up under a policy: a site's part of the pooled count of every cell.

The request may also ask for the sums of the next step, which saves a round if no site has a small
cell. A site that has one sends noise in their place.
"""

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.disclosure.cells import sent_counts, sent_spreads, weight_sums
from splitfit_agent.setup import bases, means, moments
from splitfit_agent.setup.formulas import cells as formula_cells
from splitfit_agent.setup.leverage import standing_out
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Arrays
from splitfit_core.columns.clearance import few_rows_count
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Request
from splitfit_core.job.sums import WIDEST, Field


def answer(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    coding, cells, reply = request.query.coding, workspace.rows().cells, request.query.reply
    if coding.clearance is None or cells is None:
        raise SplitfitError("it was asked to count cells, and given no limit.")
    limit = coding.clearance.limit
    shapes = {field.name: field.shape for field in reply.fields}
    columns, width = shapes["spreads"]
    categories = [feature for feature in coding.features if feature.levels]
    levels = [count for feature in categories for count in cells.of_levels(feature)]
    levels += formula_cells.counts(cells, limit)
    merged = [cells.frame.merged.get(feature.name, False) & cells.kept for feature in categories]
    classes = np.zeros(len(coding.all_classes) + 1, np.intp)
    if cells.has_classes:
        classes = cells.of_classes(cells.classes())
    numbers, roles = cells.of_numbers(limit) if columns else [], cells.of_roles(limit)
    roles += cells.of_trials(limit) + cells.of_entry(limit)
    weights = np.zeros(2) if cells.weights is None else weight_sums(cells.weights)

    counts = [*levels, *classes]
    counts += (
        n for each in (*numbers, *roles) if each.apart < limit for n in (each.apart, each.alike)
    )
    # Rows of a class that nobody named cannot be coded until the verdict.
    waits = classes[-1] or few_rows_count(weights, limit) or any(0 < n < limit for n in counts)
    if not waits and workspace.spec.derives_columns and ("sums" in reply or "basis_sums" in reply):
        waits = standing_out(workspace).any()
    values = {
        "spreads": sent_spreads(numbers, limit, width // 2),
        "role_spreads": sent_spreads(roles, limit, shapes["role_spreads"][1] // 2),
        "level_rows": sent_counts(levels, limit),
        "merged_rows": np.array([np.count_nonzero(rows) for rows in merged], float),
        "class_rows": sent_counts(classes, limit),
        "rough_weights": weights,
        "waiting": np.array(float(bool(waits))),
    }
    if waits:
        values |= {each.name: _noise(each) for each in reply.fields if each.name not in values}
    elif "sums" in reply:
        values |= (moments if "squares" in reply else means).answer(workspace, request, state)[1]
    elif "basis_sums" in reply:
        values |= bases.centres(workspace, request, state)[1]
    return {}, values


def _noise(field: Field) -> NDArray[np.object_]:
    bits = 230 if field.words == WIDEST else 40
    return np.array([moments.noise(bits) for _ in range(field.size)], object).reshape(field.shape)
