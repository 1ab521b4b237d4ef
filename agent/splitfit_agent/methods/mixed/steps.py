"""A random intercept's steps. Each sums over the site's groups, and keeps no state."""

from collections.abc import Iterable

import numpy as np

from splitfit_agent.disclosure.cells import sent_counts
from splitfit_agent.linear.backend import quiet
from splitfit_agent.methods.mixed import gaussian, quadrature
from splitfit_agent.methods.mixed.families import FAMILIES
from splitfit_agent.methods.mixed.groups import cells, grouped
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Arrays
from splitfit_core.job.rounds import Request
from splitfit_core.numerics.symmetric import to_triangle


def count(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """No value is summed by group here, as the counts are yet to be judged."""
    groups, clearance = grouped(workspace, request.query.arrays), workspace.coding.clearance
    limit, family = clearance.limit if clearance else 1, FAMILIES.get(workspace.spec.loss)
    values = {
        "groups": np.array(len(groups.sizes)),
        "group_cells": sent_counts(cells(workspace, limit), limit),
        "gram": to_triangle((groups.x * groups.trials) @ groups.x.T),
        "saturated": np.array(family(groups).saturated() if family else 0.0),
    }
    if workspace.spec.loss == "logistic":
        both = (groups.sums(groups.y) > 0) & (groups.sums(1 - groups.y) > 0)
        values["with_both_outcomes"] = sent_counts([limit * bool(both.any())], limit)
    return state, values


@quiet
def evaluate(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    arrays, family = request.query.arrays, FAMILIES.get(workspace.spec.loss)
    groups, at = grouped(workspace, arrays), (arrays["coefficients"], float(arrays["sd"]))
    blocks = groups.blocks()
    if family is None:
        return state, _total(gaussian.sums(each, *at, float(arrays["unit"])) for each in blocks)
    values = _total(quadrature.sums(each, family(each), *at) for each in blocks)
    if workspace.spec.loss == "logistic":
        # An offset could do this at finite coefficients, so it is left out.
        right = groups.y == np.heaviside(arrays["coefficients"] @ groups.x, np.nan)
        values["misclassified"] = np.array(np.count_nonzero(~right))
    return state, values


def _total(parts: Iterable[Arrays]) -> Arrays:
    total: Arrays = {}
    for part in parts:
        total = {name: total.get(name, 0.0) + value for name, value in part.items()}
    return {name: to_triangle(each) if each.ndim == 2 else each for name, each in total.items()}
