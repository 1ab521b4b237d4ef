"""The rows that stand out in a formula's design, among this site's own."""

import numpy as np

from splitfit_agent.disclosure.leverage import Design, leverages
from splitfit_agent.setup.rows import Rows
from splitfit_agent.setup.workspace import Workspace
from splitfit_agent.tables.column import Mask
from splitfit_core.columns.guarding import MOST_LEVERAGE, computed_columns

# The check holds a square matrix of this order.
_MOST_COLUMNS = 4096


def design_of(workspace: Workspace) -> Design:
    """A computed target or offset can pick a row out as a term can, so each is a column too."""
    rows, spec, coding = _rows(workspace), workspace.spec, workspace.coding
    more = np.zeros((len(rows.weights), computed_columns(coding)))
    if (formula := spec.formula) is not None:
        if formula.offsets:
            more[:, 0] = rows.frame.table.column(spec.offset).numbers()[rows.kept]
        if formula.response.column is None and coding.classes:
            more[:, 1:] = rows.y[:, None] == np.arange(len(coding.classes))
        elif formula.response.column is None and coding.all_classes and not spec.event:
            more[:, 1] = rows.y
        elif formula.response.column is None:
            more[:, 1] = rows.frame.table.column(spec.target).numbers()[rows.kept]
    return Design(rows.x, more, rows.weights)


def standing_out(workspace: Workspace) -> Mask:
    if "standing out" not in workspace.cache:
        design = design_of(workspace)
        high = np.ones(len(design.weights), bool)
        if design.width <= _MOST_COLUMNS:
            high = ~(leverages(design) <= MOST_LEVERAGE)
        workspace.cache["standing out"] = high
    found: Mask = workspace.cache["standing out"]
    return found


def _rows(workspace: Workspace) -> Rows:
    """Until the pooled means are known, the site's own stand in for them."""
    coding = workspace.coding
    if workspace.spec.missing != "mean" or any(each.fill for each in coding.features):
        return workspace.rows()
    values = (workspace.table.column(name).numbers() for name in coding.number_columns)
    present = [each[~np.isnan(each)] for each in values]
    if not workspace.spec.has_plain_design:
        # A far value would draw the gaps after it, and hide among them.
        present = [np.sort(each)[1:-1] if len(each) > 2 else each for each in present]
    return workspace.rows_under(coding.filled(each.sum() / max(len(each), 1) for each in present))
