"""A job's filter. It cuts the table before anything else reads it, as R's subset() would."""

import numpy as np

from splitfit_agent.tables.column import Mask
from splitfit_agent.tables.expressions import holds
from splitfit_agent.tables.table import Table
from splitfit_core.job.spec import FitSpec


def mask(table: Table, spec: FitSpec) -> Mask | None:
    """Which of the whole table's rows meet the filter, if there is one."""
    if spec.where is None:
        return None
    for name in spec.where.columns:
        table.require(name, "--where")
    # No refusal of a private job may depend on a row.
    return holds(spec.where, table, strict=spec.privacy is None)


def filtered(table: Table, selected: Mask | None) -> Table:
    return table if selected is None or selected.all() else table.take(np.flatnonzero(selected))
