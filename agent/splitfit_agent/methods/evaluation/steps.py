"""The sums behind a model's scores."""

from typing import TYPE_CHECKING

import numpy as np

from splitfit_agent.disclosure.cells import sent_counts, spread
from splitfit_agent.linear.backend import quiet
from splitfit_agent.linear.losses import require_library
from splitfit_agent.methods.evaluation import survival
from splitfit_agent.methods.evaluation.predictor import Predictor
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.setup import events
from splitfit_agent.setup.formulas.variables import added_names
from splitfit_agent.setup.scored_rows import scored_rows
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Description
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.rounds import Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.evaluation import SCORE_KEYS, ScoredModel

# Describing must not import torch, as the gRPC engine does it in the coordinator's process.
if TYPE_CHECKING:
    from splitfit_agent.setup.workspace import Workspace

# A sum holds up to 1e76.
_LARGEST = 1e70


def describe(table: Table, spec: FitSpec, policy: Policy) -> Description:
    """It names no column and no level, since the model has them all."""
    require_library(spec)
    coding = ScoredModel.of(spec).coding
    policy.check_columns(coding, but=added_names(spec))
    scored_rows(table, spec, coding, policy)
    return Description(
        (),
        curvature=policy.allow_curvature,
        withholds_scores=not policy.allow_score_histograms,
        min_level_rows=policy.min_level_rows,
        rare_columns=isinstance(table, SparseTable) and policy.allow_rare_sparse_columns,
    )


@quiet
def sum_scores(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    from splitfit_agent.setup import moments

    scored = Predictor.of(workspace)
    weights = scored.weights
    if not 1e-15 <= weights.max() <= 1e15:
        raise InputError("the weights are too large or small; scale them to peak nearer to 1.")
    if workspace.spec.event:
        if "pairs" in request.query.reply:
            _allow_histograms(workspace)
        rows = workspace.rows()
        values = survival.sums(rows, scored.e, request.query.reply)
        values |= events.counts(rows, workspace.spec, workspace.coding)
        return {}, moments.row_counts(workspace, request.query) | values
    values = {"deviance": weights @ scored.deviances()}
    if "squared_error" in request.query.reply:
        mean, y = scored.mean, scored.y
        # A share of successes stands for that many 1s and 0s.
        errors = (mean - y) ** 2 + y * (1 - y) * (scored.rule.target == "binary")
        values |= {"squared_error": weights @ errors}
        values |= {"observed": weights @ y, "expected": weights @ mean}
    if not all(abs(each) < _LARGEST for each in values.values()):
        raise InputError("the model's predictions are so far off that its scores overflow.")
    if "predictor" in request.query.reply:
        values["predictor"] = moments.exact_moments(weights, scored.e[:, None], ["the predictor"])[
            0
        ]
    return {}, moments.row_counts(workspace, request.query) | values


@quiet
def refit(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """Each row of "shifts" adds an intercept, and a multiple of the standardised predictor."""
    scored, arrays = Predictor.of(workspace), request.query.arrays
    centre, unit = arrays["scale"]
    design = np.column_stack([np.ones_like(scored.e), (scored.e - centre) / unit])
    losses, gradients, hessians = [], [], []
    for shift in arrays["shifts"]:
        value, slope, curvature = (
            scored.weights * scored.formula(name, scored.e + design @ shift, scored.y)
            for name in ("value", "slope", "curvature")
        )
        losses.append(value.sum())
        gradients.append(slope @ design)
        hessians.append(design.T * curvature @ design)
    return {}, {
        "loss": np.array(losses),
        "gradient": np.array(gradients),
        "hessian": np.array(hessians),
    }


def weigh_below(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    scored = Predictor.of(workspace)
    order = np.argsort(scored.e)
    running = np.append(0.0, np.cumsum(scored.weights[order]))
    return {}, {"below": running[np.searchsorted(scored.e[order], request.query.arrays["edges"])]}


def sum_ranks(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """Of each class, with a row's rank read off a line through the pooled quantiles."""
    scored, arrays = Predictor.of(workspace), request.query.arrays
    ranks = scored.weights * np.interp(scored.e, arrays["quantiles"], arrays["shares"])
    return {}, {"rank_sums": np.array([ranks @ (1 - scored.y), ranks @ scored.y])}


def judge_bins(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """For each range of the predictor, whether this site has enough rows there by itself."""
    scored, arrays = Predictor.of(workspace), request.query.arrays
    limit, answers = max(int(arrays["limit"]), workspace.policy.min_level_rows), []
    for low, high in arrays["ranges"]:
        inside = (low <= scored.e) & (scored.e < high)
        found = spread(scored.y[inside], limit, scored.weights[inside])
        classes = scored.rule.target == "binary" and not scored.model.coding.shares
        ample = found.apart >= limit and (found.alike >= limit or not classes)
        answers.append(inside.any() if limit == 1 else ample)
    return {}, {"enough": sent_counts(answers, 1)}


def sum_bins(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """Over each of the "ramps", a row's share passes from one bin to the next.

    With sharp edges, two models whose bins differed by one row would show that row's target.
    """
    scored, ramps = Predictor.of(workspace), request.query.arrays["ramps"]
    sharp = "bin_counts" in request.query.reply
    if sharp:
        _allow_histograms(workspace)
    elif not (ramps[:, 0] < ramps[:, 1]).all():
        raise SplitfitError("it was asked for bins that do not overlap.")
    terms = np.stack([np.ones_like(scored.e), scored.mean, scored.y]) * scored.weights
    terms, sums = np.vstack([np.ones_like(scored.e), terms]), []
    reached = np.ones_like(scored.e)
    for low, high in ramps:
        beyond = 1.0 * (scored.e >= low) if sharp else np.interp(scored.e, [low, high], [0, 1])
        sums.append(terms @ (reached - beyond))
        reached = beyond
    return {}, {"bin_counts" if sharp else "bin_shares": np.array([*sums, terms @ reached])}


def split_scores(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """Each class's weight in equal parts of some ranges of keys, which order the predictors."""
    _allow_histograms(workspace)
    scored, arrays = Predictor.of(workspace), request.query.arrays
    starts, width = arrays["starts"].astype(np.int64), int(arrays["width"])
    parts = request.query.reply.fields[0].shape[2]
    # No float64 has an asinh of 1024.
    keys = np.floor(np.arcsinh(scored.e) * (SCORE_KEYS / 2048)).astype(np.int64) + SCORE_KEYS // 2
    ranges = np.searchsorted(starts, keys, side="right") - 1
    inside = (ranges >= 0) & (keys < starts[ranges] + width)
    places = (ranges * parts + (keys - starts[ranges]) // (width // parts))[inside]
    weights = (scored.weights * [1 - scored.y, scored.y])[:, inside]
    histograms = [np.bincount(places, each, len(starts) * parts) for each in weights]
    return {}, {"scores": np.reshape(histograms, (2, len(starts), parts))}


def _allow_histograms(workspace: "Workspace") -> None:
    if not workspace.policy.allow_score_histograms:
        raise PolicyError.of("allow_score_histograms", "exact ranks can show single rows")
