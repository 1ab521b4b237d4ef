"""The closing round of a Cox fit: the sums that are wanted once, at the optimum."""

from splitfit_agent.linear.backend import quiet, to_numpy
from splitfit_agent.linear.cox.problem import CoxProblem
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Arrays
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Request


@quiet
def answer(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    problem = workspace.problem(request.query.arrays)
    if not isinstance(problem, CoxProblem):
        raise SplitfitError("it was asked about hazards, in a job that has none.")
    z = problem.tensors(request.query.arrays)["z"]
    null_loss = problem.total(problem.loss.value(problem.predictor(0 * z), problem.y))
    return {}, {"null_loss": to_numpy(null_loss)}
