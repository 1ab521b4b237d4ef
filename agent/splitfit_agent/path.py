"""The site's half of a path. Several fits share a round, each under a prefix of its own."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from splitfit_agent import admm
from splitfit_agent.local_problem import LocalProblem
from splitfit_agent.workspace import Workspace
from splitfit_agent.x_update.normal_equations import LARGEST_FACTOR
from splitfit_core.arrays import Arrays
from splitfit_core.errors import SplitfitError
from splitfit_core.lanes import SCORE_BINS, lanes_in, prefixed, under
from splitfit_core.rounds import Request

_CACHED_NUMBERS = 2**24


def answer(workspace: Workspace, request: Request, stored: Arrays) -> tuple[Arrays, Arrays]:
    ask = request.ask
    whole = workspace.problem(ask.arrays)
    folds, count = _folds(workspace, request, whole)
    weights = whole.weights.new_zeros(count).index_add(0, folds, whole.weights) if count else None
    state: Arrays = {}
    values: Arrays = {} if weights is None else {"fold_weights": weights.cpu().numpy()}
    fields = dict.fromkeys(field.name for field in ask.reply.fields)
    for lane in lanes_in(ask.arrays):
        given, wanted = under(lane, ask.arrays), under(lane, fields)
        fold, share = int(given["fold"]), float(given.get("kept", 1))
        if "held_out_loss" in wanted:
            scored = replace(whole, weights=whole.weights * (folds == fold))
            values |= prefixed(lane, admm.as_arrays(_score(scored, whole.tensors(given))))
            continue
        problem = whole if fold < 0 else _without(fold, share, whole, folds)
        kept, reply = admm.step(problem, given, wanted, under(lane, stored))
        state |= prefixed(lane, kept)
        values |= prefixed(lane, reply)
    return state, values


def _without(fold: int, share: float, whole: LocalProblem, folds: Tensor) -> LocalProblem:
    """As many folds as fit in memory keep their problem, and so its factors, between rounds."""

    def build() -> LocalProblem:
        return replace(whole, weights=whole.weights * (folds != fold) / share)

    rows, columns = whole.design.rows, whole.design.columns
    # A problem caches a few numbers a row, a Hessian or a kernel, and a factor.
    numbers = 6 * whole.y.numel() + 2 * min(columns, max(rows, 1024), LARGEST_FACTOR) ** 2
    if (fold + 1) * numbers > _CACHED_NUMBERS:
        return build()
    return whole.cached(f"fold {fold}", whole.weights.new_tensor(share), build)


def _folds(workspace: Workspace, request: Request, whole: LocalProblem) -> tuple[Tensor, int]:
    """Each row's fold, and the number of folds. Both follow from the options agreed to."""
    path = request.spec.path
    if path is None:
        raise SplitfitError("the job asked for no path.")
    rows = torch.arange(whole.design.rows, device=whole.y.device)
    if path.by_site:
        return torch.full_like(rows, request.sites.index(workspace.site)), len(request.sites)
    return rows % max(path.folds, 1), path.folds


def _score(problem: LocalProblem, given: dict[str, Tensor]) -> dict[str, Tensor]:
    e, y, target = problem.predictor(given["z"]), problem.y, problem.rule.target
    values = {"held_out_loss": problem.total(problem.loss.value(e, y) + problem.conjugate_at_zero)}
    if target in ("real", "count"):
        values["error"] = problem.total(((e if target == "real" else e.exp()) - y).square())
    else:
        values["error"] = problem.total(problem.misclassified(e))
    if target == "binary":
        spread = given["z"][1:].norm().clamp(min=np.finfo(float).tiny)
        places = (SCORE_BINS * ((e - given["z"][0]) / spread).sigmoid()).clamp(max=SCORE_BINS - 1)
        bins = (places.floor() + SCORE_BINS * y).long()
        values["scores"] = e.new_zeros(2 * SCORE_BINS).index_add(0, bins, problem.weights)
    return values
