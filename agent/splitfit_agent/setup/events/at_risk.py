"""The features' cells among the rows that are in some risk set.

Any other row is in no sum of a partial likelihood, and so hides nobody. A flag with one row at risk
gives that row away in the Hessian. `splitfit_coordinator.setup.events` reads the pooled counts.
"""

from dataclasses import replace

import numpy as np

from splitfit_agent.disclosure.cells import Spread, sent_counts, sent_spreads
from splitfit_agent.linear.cox.risk_sets import RiskSets
from splitfit_agent.setup.formulas import cells as formula_cells
from splitfit_agent.setup.rarity import Cells
from splitfit_agent.setup.rows import Rows
from splitfit_agent.tables.column import Mask
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.events import few_at_risk
from splitfit_core.job.sums import Layout


def counts(rows: Rows, coding: Coding, reply: Layout) -> Arrays:
    shapes = {each.name: each.shape for each in reply.fields if each.name.startswith("at_risk_")}
    if not shapes or coding.clearance is None or rows.cells is None:
        return {name: np.zeros(shape) for name, shape in shapes.items()}
    limit = coding.clearance.limit
    spreads, levels = _cells(rows, limit)
    return {
        "at_risk_spreads": sent_spreads(spreads, limit, shapes["at_risk_spreads"][1] // 2),
        "at_risk_levels": sent_counts(levels, limit),
    }


def exposure(rows: Rows, limit: int) -> str:
    """On the site's own counts. A cell that is rare among all its rows has its own rules."""
    if rows.cells is None:
        return ""
    spreads, levels = _cells(rows, limit)
    of_all = level_counts(rows.cells, limit)
    rare = [0 < n < limit <= whole for n, whole in zip(levels, of_all, strict=True)]
    return few_at_risk(rows.cells.coding, [each.is_rare(limit) for each in spreads] + rare, limit)


def cells_among(rows: Rows, chosen: Mask) -> Cells:
    assert rows.cells is not None
    kept, weights = rows.kept.copy(), rows.cells.weights
    kept[rows.kept] = chosen
    return replace(rows.cells, kept=kept, weights=None if weights is None else weights[chosen])


def level_counts(cells: Cells, limit: int) -> list[int]:
    """Of each feature's levels, and then of each interaction's cells."""
    levels = [n for each in cells.coding.features if each.levels for n in cells.of_levels(each)]
    return levels + formula_cells.counts(cells, limit)


def _cells(rows: Rows, limit: int) -> tuple[list[Spread], list[int]]:
    assert rows.times is not None
    cells = cells_among(rows, RiskSets(rows.times, rows.y > 0).compared())
    coding = cells.coding
    withheld = {*rows.withheld.columns, *(coding.clearance.columns if coding.clearance else ())}
    numbers = zip(coding.number_places(), cells.of_numbers(limit), strict=True)
    # A column that any site withholds is in no sum, and so needs no more rows.
    spreads = [Spread(limit) if place in withheld else found for place, found in numbers]
    return spreads, level_counts(cells, limit)
