"""The closing round of a Cox fit: the sums that are wanted once, at the optimum."""

import numpy as np

from splitfit_agent.linear.backend import Tensor, beside, quiet, to_numpy
from splitfit_agent.linear.cox import concordance
from splitfit_agent.linear.cox.problem import CoxProblem
from splitfit_agent.policy import PolicyError
from splitfit_agent.setup.events import timing
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Arrays
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Request
from splitfit_core.numerics.symmetric import to_triangle


@quiet
def answer(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    problem, wanted = workspace.problem(request.query.arrays), request.query.reply
    if not isinstance(problem, CoxProblem):
        raise SplitfitError("it was asked about hazards, in a job that has none.")
    z = problem.tensors(request.query.arrays)["z"]
    e, values = problem.predictor(z), {}
    ranked = problem.sets, to_numpy(problem.weights), to_numpy(e)
    if "pairs" in wanted:
        if workspace.spec.computes_terms and not workspace.policy.allow_score_histograms:
            reason = "the exact concordance of computed terms can show who had an event first"
            raise PolicyError.of("allow_score_histograms", reason)
        values["pairs"] = concordance.pairs(*ranked)
    if "blurred_pairs" in wanted:
        values["blurred_pairs"] = concordance.blurred_pairs(*ranked)
    if "timed_scores" in wanted or "timed_information" in wanted:
        timing.check(workspace.rows, workspace.coding, workspace.policy)
        values |= _by_time(problem, e)
    null_loss = problem.total(problem.loss.value(problem.predictor(0 * z), problem.y))
    return {}, {"null_loss": to_numpy(null_loss), **values}


def _by_time(problem: CoxProblem, e: Tensor) -> Arrays:
    """The score and the information, with each event's term times a power of its time."""
    at, sets = problem.at(e), problem.sets
    times = problem.times.exit[sets.events]
    scores = []
    for factors in (np.ones_like(times), times):
        residuals = -at.spread(factors)
        residuals[sets.events] += factors
        scores.append(to_numpy(problem.gradient(beside(problem.y, residuals))))
    information = problem.hessian(e), *(problem.information(at, times**power) for power in (1, 2))
    return {
        "timed_scores": np.array(scores),
        "timed_information": np.array([to_triangle(to_numpy(each)) for each in information]),
    }
