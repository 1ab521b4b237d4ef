"""How many rows each column costs a fit, as far as the site's policy lets it say."""

from collections.abc import Sequence

import numpy as np

from splitfit_agent.policy import Policy
from splitfit_agent.setup.rows import Rows
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.job.spec import FitSpec


def answer(workspace: Workspace, coding: Coding) -> Arrays:
    """With a filter, the rows that fail it come last.

    That count is exact, since it is only the file's rows less those that the reply counts anyway.
    """
    values = reply(counts(workspace.spec, coding, workspace.rows()), workspace.policy)
    if (selected := workspace.selected) is not None:
        values["left_out_by"] = np.append(values["left_out_by"], np.count_nonzero(~selected))
    return values


def counts(spec: FitSpec, coding: Coding, rows: Rows) -> list[int]:
    """For each feature, then each role. Last come the rows of weight 0."""
    lost = dict(rows.frame.missing)
    for name, unknown in rows.frame.unknown.items():
        # Levels come from complete rows, so only there is an unknown one to blame.
        lost[name] = unknown & rows.unknown_level | lost.get(name, False)
    if weighing := spec.weights or spec.trials:
        lost[weighing] = rows.weightless | lost.get(weighing, False)
    names = [*(each.name for each in coding.features), *spec.counted_roles]
    by_column = [int(lost[name].sum()) if name in lost else 0 for name in names]
    return [*by_column, int(rows.weightless.sum())]


def reply(counted: Sequence[int], policy: Policy) -> Arrays:
    """A count of one or two would show which values those few people lack, so it is sent as 0."""
    exact = np.array(counted, float)
    shown = np.where(exact >= policy.min_level_rows, exact, 0.0)
    return {"left_out_by": shown, "left_out_withheld": np.array(float((shown < exact).any()))}
