"""Where a site's half of each method is, and what each step discloses.

A place is "module:function", and a module that begins with a dot is relative to this folder. A job
imports only its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from splitfit_agent.disclosure.classes import (
    ACCOUNTS,
    COUNTS,
    CURVATURE,
    ENOUGH,
    FIRST_WEIGHTS,
    GRADIENTS,
    HASHED_IDS,
    LOSSES,
    MOMENTS,
    NOISY_SUMS,
    OFFERS,
    OWN_UPDATES,
    PREDICTIONS,
    RANKS,
    RESIDUALS,
    RISK_SETS,
    SCORE_HISTOGRAMS,
    SECRETS,
    UPDATES,
    WEIGHTS,
    SiteStep,
    classed,
)
from splitfit_core.columns import guarding
from splitfit_core.columns.time_grid import CENSORED, ENTRIES, EVENTS, EXITS
from splitfit_core.job import privacy
from splitfit_core.libraries import require


@dataclass(frozen=True)
class SiteHalf:
    steps: dict[str, SiteStep]
    """No other is taken, so a job that promised noise can be asked no more."""
    describe: str = "..setup.description:describe"
    """From a table or an installed object, the options and the policy."""
    as_regression: str = ""
    """For a method with no target: from its options and coding, a fit that has the same rows."""
    describe_alone: str = ""
    """Under a coordinator of the first release, if a column could not be withheld later."""
    lasting: tuple[str, ...] = ()
    """Entries of its state that outlast a step which drops them, as those of set-up do."""


def load(place: str) -> Callable[..., Any]:
    module, name = place.split(":")
    if module.startswith(".network."):
        require("a network", "torch")
    function: Callable[..., Any] = getattr(import_module(module, __package__), name)
    return function


_ROW_COUNTS = classed(
    COUNTS, "rows", "rows_left_out", "rows_unnamed", "left_out_by", "left_out_withheld"
)
_MOMENTS = SiteStep(
    "..setup.moments:answer",
    _ROW_COUNTS
    | classed(COUNTS, "class_weights", "clusters", "cluster_cells", "events", "event_cells")
    | classed(COUNTS, "at_risk_spreads", "at_risk_levels")
    | classed(COUNTS, "timing_spreads", "timing_levels", "timing_refused")
    | classed(MOMENTS, "total_weight", "offset", "sums", "squares", "log_distances")
    | {"timing_loads": MOMENTS},
)
_CENTRES = SiteStep("..setup.bases:centres", {"basis_rows": COUNTS, "basis_sums": MOMENTS})
_MEANS = SiteStep("..setup.means:answer", {"weights": COUNTS, "sums": MOMENTS, **_CENTRES.fields})
_BASES = {
    "centres": _CENTRES,
    "bases": SiteStep("..setup.bases:answer", {"powers": MOMENTS, "grid_rows": COUNTS}),
}
_CELLS = SiteStep(
    "..setup.counts:answer",
    classed(COUNTS, "spreads", "role_spreads", "level_rows", "merged_rows", "class_rows")
    | {"rough_weights": MOMENTS, "waiting": COUNTS, **_MEANS.fields, **_MOMENTS.fields},
)
# A method that has these is held to the limits on filters and formulas. `guards` answers them.
_ROW_SETS = {
    guarding.ROW_SETS: SiteStep(
        "..guards.row_sets:answer",
        classed(COUNTS, "rows_kept", "rows_removed", "near", "comparisons", "rows_apart"),
    )
}
_GUARDS = _ROW_SETS | {
    guarding.LEVERAGE: SiteStep(
        "..guards.leverage:answer", {"high_leverage": COUNTS, "ordinary_products": CURVATURE}
    )
}
_SET_UP = {
    **_GUARDS,
    "cells": _CELLS,
    "means": _MEANS,
    **_BASES,
    "moments": _MOMENTS,
}

_CERTIFICATE = classed(LOSSES, "loss", "least_loss", "conjugates", "overflows") | {
    "correlations": GRADIENTS
}
_DISPERSION = {"pearson": LOSSES, "log_targets": MOMENTS, "information": CURVATURE}
_ADMM = SiteStep(
    ".admm.steps:answer",
    _CERTIFICATE
    | _DISPERSION
    | {"theta_slope": LOSSES, "theta_curvature": LOSSES, "gradient_by_theta": GRADIENTS}
    | {"gradient": GRADIENTS, "pull": UPDATES}
    | classed(COUNTS, "misclassified", "escaping")
    | classed(MOMENTS, "log_factorials", "log_weights")
    | classed(LOSSES, "smoothed_loss", "earlier_smoothed_loss", "smoothing_gap")
    | classed(LOSSES, "overlaps", "primal_residual", "dual_residual", "dual_size")
    | classed(CURVATURE, "hessian", "hessian_diagonal", "gradient_spread"),
    # With these the pull, or the correlations, hold the Hessian times a vector.
    inputs=classed(CURVATURE, "curvature_weight", "newton_step"),
)
_HAZARDS = SiteStep(
    ".admm.hazards:answer",
    classed(LOSSES, "null_loss", "pairs", "blurred_pairs")
    | {"timed_scores": GRADIENTS, "timed_information": CURVATURE},
)
_PATH = SiteStep(
    ".path.steps:answer",
    {**_ADMM.fields, "scores": SCORE_HISTOGRAMS}
    | classed(COUNTS, "fold_weights", "fold_classes", "fold_spreads", "fold_levels")
    | classed(LOSSES, "held_out_loss", "error"),
    inputs=_ADMM.inputs,
    chains=True,
)
_ASYNC = SiteStep(
    ".asynchronous.steps:answer", {"change": UPDATES} | classed(LOSSES, "movement", "overflows")
)
_DSO = {
    "survey": SiteStep(".dso.steps:survey", {"counts": COUNTS, "masses": MOMENTS}),
    "start": SiteStep(".dso.steps:start"),
    "visit": SiteStep(".dso.steps:visit", envelopes=OWN_UPDATES),
    "gather": SiteStep(".dso.steps:gather", {"w": UPDATES, "overflows": LOSSES}),
    "check": SiteStep(".dso.steps:check", _CERTIFICATE | {"dual_travel": LOSSES}),
}
_MIXED = {
    "groups": SiteStep(
        ".mixed.steps:count",
        classed(COUNTS, "groups", "group_cells", "with_both_outcomes")
        | {"gram": CURVATURE, "saturated": MOMENTS},
    ),
    "mixed": SiteStep(
        ".mixed.steps:evaluate",
        classed(LOSSES, "loss", "overflows")
        | {"gradient": GRADIENTS, "hessian": CURVATURE}
        | classed(COUNTS, "log_determinant", "misclassified")
        | classed(CURVATURE, "products", "products_slope", "products_curvature"),
    ),
}
_COLUMN_SPLIT = {
    "keys": SiteStep(".column_split.alignment:keys", envelopes=SECRETS),
    "hashes": SiteStep(".column_split.alignment:hashes", {"rows_without_id": COUNTS}, HASHED_IDS),
    "join": SiteStep(
        ".column_split.alignment:join",
        classed(COUNTS, "rows", "rows_left_out", "left_out_by", "left_out_withheld")
        | {"scale": MOMENTS},
        RESIDUALS,
    ),
    "blocks": SiteStep(".column_split.iteration:blocks", envelopes=PREDICTIONS),
    "loss": SiteStep(
        ".column_split.iteration:loss",
        classed(LOSSES, "objective", "lower_bound", "primal_residual", "dual_residual"),
        RESIDUALS,
    ),
    "coefficients": SiteStep(
        ".column_split.iteration:coefficients",
        classed(UPDATES, "intercept", "coefficients")
        | classed(COUNTS, "varies", "levels_seen", "withheld", "merged"),
    ),
}
_OFFER = classed(OFFERS, "imbalance", "volume")
_EXCHANGE = {
    "offer": SiteStep(".exchange.steps:offer", _OFFER | {"overlaps": LOSSES}),
    "respond": SiteStep(".exchange.steps:respond", _OFFER),
    "settle": SiteStep(".exchange.steps:settle", {"settled": OFFERS}),
}
_PROX = SiteStep(
    ".own_problem.steps:answer",
    classed(UPDATES, "pull", "move") | classed(LOSSES, "overlaps", "dual_size"),
)
_TENSORS = classed(WEIGHTS, "parameters", "statistics", "integers")
_ROUNDING = classed(WEIGHTS, "peaks", "clipped", "remainder") | {"peak_share": COUNTS}
_NETWORK = {
    "start": SiteStep(".network.steps:start", _TENSORS | {"frozen": WEIGHTS, "rows": COUNTS}),
    "train": SiteStep(
        ".network.steps:train",
        _TENSORS | _ROUNDING | {"share": COUNTS} | classed(LOSSES, "loss", "spread", "overflows"),
    ),
    "evaluate": SiteStep(
        ".network.steps:evaluate",
        classed(COUNTS, "rows", "classified", "correct") | classed(LOSSES, "loss", "overflows"),
    ),
}
_PRIVATE_NETWORK = {
    "start": SiteStep(".network.private.steps:start", classed(FIRST_WEIGHTS, *_TENSORS, "frozen")),
    "count": SiteStep(
        ".network.private.steps:count",
        {"noisy": NOISY_SUMS} | classed(ACCOUNTS, "noise_multiplier", "divergences"),
    ),
    "train": SiteStep(".network.private.steps:train", {"noisy": NOISY_SUMS}),
}
_SUMMARY_CELLS = SiteStep(".summary.steps:count_cells", classed(COUNTS, "spreads", "third_values"))
_SUMMARY = SiteStep(
    ".summary.steps:answer",
    classed(COUNTS, "rows", "values", "counts", "filtered_out")
    | classed(MOMENTS, "sums", "squares"),
)
_TABLE_ONE = {
    "table_cells": SiteStep(
        ".summary.by_group:judge_cells",
        classed(COUNTS, "enough", "present", "varied", "not_flags", "not_whole", "objections"),
    ),
    "table_gaps": SiteStep(".summary.by_group:find_gaps", {"occupied": COUNTS}),
    "table_sums": SiteStep(
        ".summary.by_group:sum_cells",
        classed(COUNTS, "values", "counts") | classed(MOMENTS, "sums", "squares"),
    ),
    "table_ranks": SiteStep(".summary.by_group:count_below", {"below": RANKS}),
}
_EVALUATION = {
    **_GUARDS,
    "score_cells": SiteStep(
        ".evaluation.checks:count_cells",
        classed(COUNTS, "spreads", "role_spreads", "level_rows", "term_rows", "class_rows")
        | {"unknown": COUNTS},
    ),
    "score_checks": SiteStep(
        ".evaluation.checks:weigh_rows",
        classed(MOMENTS, "loads", "doubt")
        | classed(COUNTS, "slopes", "rows", "events", "event_cells")
        | classed(COUNTS, "at_risk_spreads", "at_risk_levels"),
    ),
    "score_totals": SiteStep(
        ".evaluation.steps:sum_scores",
        classed(COUNTS, "rows", "rows_left_out", "left_out_by", "left_out_withheld")
        | classed(MOMENTS, "total_weight", "observed", "expected", "predictor")
        | classed(LOSSES, "deviance", "squared_error", "blurred_pairs")
        | classed(COUNTS, "events", "event_cells")
        | {"pairs": SCORE_HISTOGRAMS},
    ),
    "score_refit": SiteStep(
        ".evaluation.steps:refit",
        classed(LOSSES, "loss", "overflows") | {"gradient": GRADIENTS, "hessian": CURVATURE},
    ),
    "score_quantiles": SiteStep(".evaluation.steps:weigh_below", {"below": RANKS}),
    "score_ranks": SiteStep(".evaluation.steps:sum_ranks", {"rank_sums": GRADIENTS}),
    "score_splits": SiteStep(".evaluation.steps:split_scores", {"scores": SCORE_HISTOGRAMS}),
    "score_merges": SiteStep(".evaluation.steps:judge_bins", {"enough": COUNTS}),
    "score_bins": SiteStep(
        ".evaluation.steps:sum_bins", {"bin_shares": GRADIENTS, "bin_counts": SCORE_HISTOGRAMS}
    ),
}
_GRID = {
    "grid_secret": SiteStep(".time_grid.secret:deal", envelopes=SECRETS),
    "grid_search": SiteStep(
        ".time_grid.search:answer", classed(ENOUGH, EVENTS, CENSORED, ENTRIES, EXITS)
    ),
    "grid_strays": SiteStep(".time_grid.search:strays", {"strays": ENOUGH}),
}
_CURVES = {
    "curve_rows": SiteStep(
        ".time_grid.curves:count_rows",
        classed(COUNTS, "rows", "rows_left_out", "left_out_by", "left_out_withheld")
        | classed(COUNTS, "recoded", "event_cells"),
    ),
    "curve_steps": SiteStep(
        ".time_grid.curves:count_steps",
        classed(COUNTS, EVENTS, CENSORED, ENTRIES, "recounted", "brief_stays"),
    ),
}
_RISK_SETS = SiteStep(
    ".time_grid.risk_sets:answer",
    {"risk_sums": RISK_SETS, "event_sums": GRADIENTS, "overflows": LOSSES}
    | classed(COUNTS, "step_events", "brief_stays")
    | classed(CURVATURE, "second_moments", "rotated_means", "gradient_spread"),
)
_FLEET = {
    **_GUARDS,
    "cells": _CELLS,
    "means": _MEANS,
    **_BASES,
    "products": SiteStep(
        ".fleet.products:answer",
        _ROW_COUNTS
        | classed(MOMENTS, "total_weight", "offset", "sums", "squares")
        | {"products": CURVATURE, "log_weights": MOMENTS, "unforeseen": COUNTS},
    ),
    "pull": SiteStep(
        ".fleet.pull:answer",
        _ROW_COUNTS
        | _DISPERSION
        | classed(COUNTS, "misclassified", "escaping", "unforeseen")
        | classed(MOMENTS, "total_weight", "log_factorials")
        | classed(LOSSES, "constant", "excess", "least_loss", "conjugates", "overflows")
        | classed(CURVATURE, "hessian", "pull", "correlations", "gradient_spread"),
    ),
}

HALVES = {
    "admm": SiteHalf(_SET_UP | {"admm": _ADMM, "hazards": _HAZARDS, "path": _PATH}),
    "async": SiteHalf(_SET_UP | {"admm": _ADMM, "async": _ASYNC}),
    "dso": SiteHalf(_SET_UP | _DSO),
    "mixed": SiteHalf(_SET_UP | _MIXED),
    "sharing": SiteHalf(_COLUMN_SPLIT, ".column_split.offer:describe"),
    "private": SiteHalf(
        dict.fromkeys(privacy.STEPS, SiteStep(".private.steps:answer", {"noisy": NOISY_SUMS}))
    ),
    "fleet": SiteHalf(_FLEET),
    "shared-baseline": SiteHalf(
        _SET_UP | _GRID | {"risk_sets": _RISK_SETS}, lasting=("spent", "grid", "secret")
    ),
    "survival": SiteHalf(_ROW_SETS | _GRID | _CURVES, ".time_grid.curves:describe"),
    "covariance": SiteHalf(
        {
            **_ROW_SETS,
            "cells": _CELLS,
            "moments": _MOMENTS,
            "gram": SiteStep(".covariance.steps:answer", {"gram": CURVATURE}),
        },
        ".covariance.steps:describe",
        ".covariance.steps:as_regression",
        describe_alone=".covariance.steps:describe_alone",
    ),
    "exchange": SiteHalf(_EXCHANGE, ".exchange.steps:describe"),
    "consensus": SiteHalf({"prox": _PROX}, ".own_problem.steps:describe"),
    "network": SiteHalf(_NETWORK, ".network.steps:describe"),
    "private-network": SiteHalf(_PRIVATE_NETWORK, ".network.private.steps:describe"),
    "describe": SiteHalf(
        _ROW_SETS | {"summary_cells": _SUMMARY_CELLS, "summary": _SUMMARY} | _TABLE_ONE,
        ".summary.steps:describe",
        describe_alone=".summary.steps:describe_alone",
    ),
    "evaluate": SiteHalf(_EVALUATION, ".evaluation.steps:describe"),
}
