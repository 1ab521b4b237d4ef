"""The cells of a formula's interactions. A product can isolate rows that no one column does."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.disclosure.cells import rows_in_cells
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.setup.rarity import Cells
from splitfit_agent.setup.rows import Rows
from splitfit_agent.tables.column import Mask
from splitfit_core.arrays import Array
from splitfit_core.columns import formulas
from splitfit_core.columns.terms import Crossing


def counts(cells: Cells, limit: int) -> list[int]:
    """For every cell of each interaction in turn."""
    crossings = formulas.interactions(cells.coding)
    return [count for each, _ in crossings for count in _of_term(cells, each, limit).tolist()]


def check(rows: Rows, policy: Policy) -> None:
    """On the site's own counts, unless pooled ones have cleared the job."""
    cells, limit = rows.cells, policy.min_level_rows
    if cells is None or not cells.coding.crossings or limit == 1:
        return
    coding = cells.coding
    cleared = coding.clearance is not None and coding.clearance.limit >= limit
    if cleared and policy.allow_locally_rare:
        return
    rare = [
        ":".join(crossing.features)
        for crossing, _ in formulas.interactions(coding)
        if ((found := _of_term(cells, crossing, limit)) > 0)[found < limit].any()
    ]
    needed, own = formulas.indispensable(coding, cells.spec.formula), set(rows.withheld.own)
    for term, at in coding.terms():
        if own.intersection(range(at.start, at.stop)) and needed.intersection(term.features):
            rare.append(term.label)
    if rare:
        rule = "allow_locally_rare" if cleared else "min_level_rows"
        raise PolicyError.of(rule, f'the term "{rare[0]}" sets under {limit} rows apart')


def _of_term(cells: Cells, crossing: Crossing, limit: int) -> NDArray[np.intp]:
    """Every combination of its factors' levels, within each of its numbers' cells."""
    places, size, of_numbers = np.zeros(np.count_nonzero(cells.kept), np.intp), 1, []
    for name in crossing.features:
        if levels := len(cells.coding.by_name[name].levels):
            places, size = places * levels + cells.frame.places[name][cells.kept], size * levels
        else:
            of_numbers.append(list(_of_number(cells.frame.filled(name, cells.kept))))
    found = []
    for chosen in product(*of_numbers):
        masks = [rows for rows in chosen if rows is not None]
        if len(masks) < len(chosen):
            found.append(np.full(size, limit))
            continue
        within = np.all([np.ones(len(places), bool), *masks], axis=0)
        weights = None if cells.weights is None else cells.weights[within]
        found.append(rows_in_cells(places[within], size, weights))
    return np.concatenate(found)


def _of_number(values: Array) -> Iterator[Mask | None]:
    """A flag's two values act as levels, whether they are 0 and 1, 1 and 2, or ±1.

    A number with more values has no such cells, which is None.
    """
    yield np.ones(len(values), bool)
    yield values != 0
    is_flag = np.isin(values, (values.min(initial=np.inf), values.max(initial=-np.inf))).all()
    for rows in (values <= 0, (values > 0) & (values <= 1), values > 1):
        yield rows if is_flag else None
