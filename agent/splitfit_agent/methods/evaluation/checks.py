"""Before any score: a site's part of the pooled checks that the model singles nobody out.

Anyone can write a model file. One with a term for a rare cell, or with a huge coefficient, would
make a score one person's.
"""

from typing import TYPE_CHECKING

import numpy as np

from splitfit_agent.disclosure.cells import (
    Spread,
    sent_counts,
    sent_spreads,
    sparse_spreads,
    spread,
    weight_sums,
)
from splitfit_agent.linear.backend import quiet
from splitfit_agent.methods.evaluation.predictor import Predictor
from splitfit_agent.policy import PolicyError
from splitfit_agent.setup import events
from splitfit_agent.setup.events import at_risk
from splitfit_agent.setup.formulas import cells as formula_cells
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.clearance import rests_on_few_rows
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Request

if TYPE_CHECKING:
    from splitfit_agent.setup.workspace import Workspace

# `weight_sums` tells apart only the squares between these.
_SMALLEST, _LARGEST = 2.0**-100, 2.0**100


def count_cells(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    coding, rows, policy = workspace.coding, workspace.rows(), workspace.policy
    cells = rows.cells
    if coding.clearance is None or cells is None:
        raise SplitfitError("it was asked to count cells, and given no limit.")
    limit, shapes = coding.clearance.limit, {f.name: f.shape for f in request.query.reply.fields}
    columns, width = shapes["spreads"]
    spreads: list[Spread] = []
    if isinstance(rows.x, np.ndarray):
        spreads = [spread(values, limit, cells.weights) for values in rows.x.T[:columns]]
    elif columns:
        spreads = sparse_spreads(rows.x, limit)
    others = cells.of_trials(limit) or [*cells.of_entry(limit), Spread(0), Spread(0)][:2]
    roles = [*cells.of_roles(limit), *others]
    levels = [n for each in coding.features if each.levels for n in cells.of_levels(each)]
    classes = np.zeros(len(coding.all_classes) + 1, np.intp)
    if cells.has_classes:
        classes = cells.of_classes(cells.classes())
    merged = [rows.frame.merged.get(each.name, np.False_) & rows.kept for each in coding.features]
    strangers = rows.frame.merged.get(workspace.spec.target, np.False_) & rows.kept
    # Under --positive, a class that the model lacks is negative if it has enough rows.
    classes = np.append(classes[:-1], max(classes[-1] - np.count_nonzero(strangers), 0))
    counts = {
        "level_rows": levels,
        "term_rows": formula_cells.counts(cells, limit),
        "class_rows": classes.tolist(),
    }
    if not policy.allow_locally_rare:
        least, own = policy.min_level_rows, (n for each in counts.values() for n in each)
        if any(0 < n < least for n in (*own, *(each.apart for each in (*spreads, *roles)))):
            reason = f"a cell of the model has under {least} rows"
            raise PolicyError.of("allow_locally_rare", reason)
    return {}, {
        **{name: sent_counts(each, limit) for name, each in counts.items()},
        "spreads": sent_spreads(spreads, limit, width // 2),
        "role_spreads": sent_spreads(roles, limit, shapes["role_spreads"][1] // 2),
        "unknown": sent_counts([int(each.any()) for each in (*merged, strangers)], 1),
    }


@quiet
def weigh_rows(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """What involves the target is counts."""
    predictor, policy = Predictor.of(workspace), workspace.policy
    limit = int(request.query.arrays["limit"])
    tests = next(f.shape[1] // 2 for f in request.query.reply.fields if f.name == "slopes")
    loads = np.array([_rough_sums(each) for each in _loads(predictor)])
    doubt, slopes = _doubt(predictor), _slopes(predictor, limit)
    if not policy.allow_locally_rare and policy.min_level_rows > 1:
        least = policy.min_level_rows
        if rests_on_few_rows(loads, doubt, least) or slopes.is_rare(least):
            raise PolicyError.of("allow_locally_rare", "the model's scores rest on too few rows")
    counts: Arrays = {}
    if (spec := workspace.spec).event:
        rows = workspace.rows()
        counts = {"rows": np.array(len(rows.y)), **events.counts(rows, spec, workspace.coding)}
        counts |= at_risk.counts(rows, workspace.coding, request.query.reply)
    return {}, {
        **counts,
        "loads": loads,
        "doubt": np.array(doubt),
        "slopes": sent_spreads([slopes], limit, tests),
    }


def _loads(predictor: Predictor) -> list[Array]:
    """How much each row's target counts in the sums, beyond what a usual row's does."""
    e, target = predictor.e, predictor.rule.target
    factors = [e] if e.ndim == 1 else list((e - e.mean(axis=1, keepdims=True)).T)
    if target in ("binary", "count"):
        low = np.full_like(e, target == "count")
        change = predictor.formula("value", e, low + 1) - predictor.formula("value", e, low)
        factors += [predictor.mean, change]
    weights = predictor.weights
    return [np.sqrt(weights), *(weights * (each - np.median(each)) for each in factors)]


def _rough_sums(load: Array) -> Array:
    squares = np.square(load)
    if not (squares < _LARGEST).all():
        # Whatever other sites add, it is then as if no row counted.
        return np.array([0.0, 2.0**248])
    return weight_sums(squares[squares >= _SMALLEST])


def _doubt(predictor: Predictor) -> float:
    """How many rows' worth lie where the predicted class changes, in eighths and up to one.

    With none there, the model is a step, and two steps can have one row between them.
    """
    if predictor.rule.target in ("real", "count", "events"):
        return 1.0
    if predictor.rule.target == "classes":
        other = 1 - predictor.mean.max(axis=1)
    else:
        other = 1 / (1 + np.exp(np.abs(predictor.e)))
    return min(float(np.floor(16 * other.sum())) / 8, 1.0)


def _slopes(predictor: Predictor, limit: int) -> Spread:
    """With all other rows on one straight piece of the loss, the sum shows one row's target."""
    rule, e, y = predictor.rule, predictor.e, predictor.y
    if rule.target != "real" or rule.quadratic:
        return Spread(0)
    return spread(predictor.formula("slope", e, y) if rule.smooth else np.sign(e - y), limit)
