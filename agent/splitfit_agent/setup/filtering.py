"""A job's filter. It cuts the table before anything else reads it, as R's subset() would."""

import numpy as np

from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.tables.column import Mask
from splitfit_agent.tables.expressions import holds
from splitfit_agent.tables.table import Table
from splitfit_core.errors import AbsentError, NoRowsError
from splitfit_core.job.spec import FitSpec


class FilteredOutError(PolicyError, NoRowsError, AbsentError):
    """A job that may lose sites goes on without this one, and a fleet without this device."""


def mask(table: Table, spec: FitSpec) -> Mask | None:
    """Which of the whole table's rows meet the filter, if there is one."""
    if spec.where is None:
        return None
    for name in spec.where.columns:
        table.require(name, "--where")
    # No refusal of a private job may depend on a row.
    return holds(spec.where, table, strict=spec.privacy is None)


def filtered(table: Table, selected: Mask | None) -> Table:
    if selected is None or selected.all():
        return table
    cut = table.take(np.flatnonzero(selected))
    cut.unfiltered = table
    return cut


def check_rows(table: Table, spec: FitSpec, policy: Policy) -> None:
    """None left sounds the same as too few, or a filter could ask whether someone is here."""
    if spec.where is None or spec.privacy is not None or len(table) >= max(policy.min_rows, 1):
        return
    fault = "no row meets --where"
    if policy.min_rows > 1:
        few = f"fewer than {policy.min_rows} rows meet --where"
        fault = str(PolicyError.of("min_rows", few)).removesuffix(".")
    advice = "widen the filter, or leave this site out with --sites or --min-sites"
    raise FilteredOutError(f"{fault}; {advice}.")
