"""The site's half of a path. Several fits share a round, each under a prefix of its own."""

import math
from dataclasses import replace

import numpy as np

from splitfit_agent.linear.backend import Tensor, beside, quiet, to_numpy
from splitfit_agent.linear.cox.problem import CoxProblem
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.x_update.normal_equations import LARGEST_FACTOR
from splitfit_agent.methods.admm import steps as admm
from splitfit_agent.methods.path import fold_cells, scores
from splitfit_agent.methods.path.folds import class_parts, dealt
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Arrays
from splitfit_core.errors import SplitfitError
from splitfit_core.job.chains import MOST_DEALS, chains_in, prefixed, under
from splitfit_core.job.rounds import Request

_CACHED_NUMBERS = 2**24


@quiet
def answer(workspace: Workspace, request: Request, stored: Arrays) -> tuple[Arrays, Arrays]:
    query = request.query
    whole = workspace.problem(query.arrays)
    deal = beside(whole.y, float(query.arrays.get("deal", 0)))
    folds, count = whole.cached("folds", deal, lambda: _folds(workspace, request, whole, int(deal)))
    state: Arrays = {}
    values = _fold_totals(whole, folds, count) if "fold_weights" in query.reply else {}
    if "fold_spreads" in query.reply:
        values |= fold_cells.count(workspace, to_numpy(folds), query.reply)
    fields = dict.fromkeys(field.name for field in query.reply.fields)
    for chain in chains_in(query.arrays):
        inputs, wanted = under(chain, query.arrays), under(chain, fields)
        fold, share = int(inputs["fold"]), float(inputs.get("kept", 1))
        if "held_out_loss" in wanted and isinstance(whole, CoxProblem):
            training = replace(whole, weights=whole.weights * (folds != fold))
            loss = scores.partial_likelihood(whole, training, whole.tensors(inputs)["z"])
            values |= prefixed(chain, admm.as_arrays(loss))
            continue
        if "held_out_loss" in wanted:
            scored = replace(whole, weights=whole.weights * (folds == fold))
            z = whole.tensors(inputs)["z"]
            reply = admm.as_arrays(scores.totals(scored, z))
            if "scores" in wanted and workspace.policy.allow_score_histograms:
                reply["scores"] = scores.histograms(scored, z)
            elif "scores" in wanted:
                reply["scores"] = scores.blank(len(request.sites))
            values |= prefixed(chain, reply)
            continue
        problem = whole if fold < 0 else _without(fold, share, whole, folds, int(deal))
        kept, reply = admm.step(problem, inputs, wanted, under(chain, stored))
        state |= prefixed(chain, kept)
        values |= prefixed(chain, reply)
    return state, values


def _without(
    fold: int, share: float, whole: LocalProblem, folds: Tensor, deal: int
) -> LocalProblem:
    """As many folds as fit in memory keep their problem, and so its factors, between rounds."""

    def build() -> LocalProblem:
        return replace(whole, weights=whole.weights * (folds != fold) / share)

    rows, columns = whole.design.rows, whole.design.columns
    # A problem caches a few numbers a row, a Hessian or a kernel, and a factor.
    # Risk sets take some more.
    per_row = 40 if isinstance(whole, CoxProblem) else 6
    numbers = (
        per_row * math.prod(whole.y.shape) + 2 * min(columns, max(rows, 1024), LARGEST_FACTOR) ** 2
    )
    if (fold + 1) * numbers > _CACHED_NUMBERS:
        return build()
    return whole.cached(f"fold {fold}", beside(whole.y, [share, deal]), build)


def _folds(
    workspace: Workspace, request: Request, whole: LocalProblem, deal: int
) -> tuple[Tensor, int]:
    """Each row's fold, and the number of folds."""
    path, place = request.spec.path, request.sites.index(workspace.site)
    if path is None:
        raise SplitfitError("the job asked for no path.")
    # Each deal opens sums over other sets of rows.
    if not 0 <= deal <= MOST_DEALS:
        raise SplitfitError(f"rows are dealt to the folds at most {MOST_DEALS} times.")
    rows, tensor = whole.design.rows, workspace.device.tensor
    if path.by_site:
        return tensor(np.full(rows, place)), len(request.sites)
    if not path.folds:
        return tensor(np.zeros(rows, np.intp)), 0
    y, target = to_numpy(whole.y), whole.rule.target
    return tensor(dealt(y, target, path.folds, place, deal)), path.folds


def _fold_totals(whole: LocalProblem, folds: Tensor, count: int) -> Arrays:
    at, parts = to_numpy(folds), class_parts(to_numpy(whole.y), whole.rule.target)
    return {
        "fold_weights": np.asarray(np.bincount(at, to_numpy(whole.weights), count), float),
        "fold_classes": np.column_stack([np.bincount(at, part, count) for part in parts.T]),
    }
