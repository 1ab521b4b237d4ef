"""How well a fit predicts the rows that it was not fitted to."""

import sys

import numpy as np

from splitfit_agent.linear.backend import Tensor, bin_totals, to_numpy
from splitfit_agent.linear.backend.special import sigmoid
from splitfit_agent.linear.cox.problem import CoxProblem
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_core.arrays import Array
from splitfit_core.columns.parameters import COEFFICIENTS, INTERCEPT
from splitfit_core.job.chains import HISTOGRAMS, SCORE_BINS


def totals(problem: LocalProblem, z: Tensor) -> dict[str, Tensor]:
    e, y, target = problem.predictor(z), problem.y, problem.rule.target
    if target in ("real", "count"):
        errors = ((e if target == "real" else problem.xp.exp(e)) - y) ** 2
    elif target == "binary":
        # A row may be a share of successes. A tie is a miss.
        errors = y * (e <= 0) + (1 - y) * (e >= 0)
    else:
        errors = problem.misclassified(e)
    losses = problem.loss.value(e, y) + problem.conjugate_at_zero
    return {"held_out_loss": problem.total(losses), "error": problem.total(errors)}


def partial_likelihood(whole: CoxProblem, training: CoxProblem, z: Tensor) -> dict[str, Tensor]:
    """What the held-out rows add to the loss of the others, after Verweij and van Houwelingen.

    By themselves they would have small risk sets, or in narrow strata none.
    """
    e = whole.predictor(z)
    of_all, of_rest = (
        each.total(each.loss.value(e, each.y)) - each.least_loss for each in (whole, training)
    )
    return {"held_out_loss": of_all - of_rest}


def histograms(problem: LocalProblem, z: Tensor) -> Array:
    """The weight of the failures in each bin of scores, then that of the successes."""
    xp, e, y = problem.xp, problem.predictor(z), problem.y
    spread = max(float(xp.linalg.vector_norm(z[COEFFICIENTS])), sys.float_info.min)
    places = xp.clip(SCORE_BINS * sigmoid((e - z[INTERCEPT]) / spread), None, SCORE_BINS - 1)
    bins = xp.astype(xp.floor(places), xp.int64)
    parts = [bin_totals(bins, problem.weighted(part), SCORE_BINS) for part in (1 - y, y)]
    return to_numpy(xp.concat(parts))


def blank(sites: int) -> Array:
    """In place of histograms, for a coordinator of the first release, which always asks for them.

    It divides by each class's total, and stores null if one is 0. Zeros would have it report the
    AUC of the other sites' rows as that of all. So the two halves of a class are opposite, and so
    large that the others' weights are lost in rounding, and the total is 0 all the same.
    """
    halves = np.tile(np.repeat([1.0, -1.0], SCORE_BINS // 2), (2, 1))
    # Should a total not vanish, this makes the quotient far too large to pass for an AUC.
    halves[1, [0, SCORE_BINS // 2]] = 0.0
    return np.asarray(halves.ravel() * (15 / 16) * HISTOGRAMS.limit(sites))
