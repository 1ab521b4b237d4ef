"""Set-up under --missing mean: the weight and the sum of the values that each column has."""

from fractions import Fraction

import numpy as np

from splitfit_agent.setup import bases
from splitfit_agent.setup.moments import noise
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Arrays
from splitfit_core.job.rounds import Request


def answer(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    table, coding = workspace.table, request.query.coding
    # Any filling shows which rows the fit will use.
    filled = coding.filled([0.0] * len(coding.number_columns))
    rows = workspace.rows_under(filled)
    totals = []
    sums: list[float | Fraction] = []
    for name, place in zip(coding.number_columns, coding.number_places(), strict=True):
        values = table.column(name).numbers()[rows.kept]
        present = ~np.isnan(values)
        totals.append(rows.weights[present].sum())
        total = float(rows.weights[present] @ values[present])
        if place in rows.withheld.own:
            sums.append(noise(64) * Fraction(rows.weights.sum()))
        else:
            sums.append(0.0 if place in rows.withheld.cleared else total)
    centres = (
        bases.centres(workspace, request, {})[1] if "basis_sums" in request.query.reply else {}
    )
    return {}, {"weights": np.array(totals), "sums": np.array(sums, object), **centres}
