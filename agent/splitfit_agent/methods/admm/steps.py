"""The site's half of consensus ADMM. It computes the fields that the request's layout names."""

from collections.abc import Container

from splitfit_agent.linear.backend import Tensor, quiet, to_numpy
from splitfit_agent.linear.cox import duals
from splitfit_agent.linear.cox.problem import CoxProblem
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.losses.kinds import KinkedLoss
from splitfit_agent.methods.admm import certificate, evaluation, local_update
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Arrays
from splitfit_core.job.rounds import Request


def answer(workspace: Workspace, request: Request, stored: Arrays) -> tuple[Arrays, Arrays]:
    query = request.query
    return step(workspace.problem(query.arrays), query.arrays, query.reply, stored)


@quiet
def step(
    problem: LocalProblem, arrays: Arrays, wanted: Container[str], stored: Arrays
) -> tuple[Arrays, Arrays]:
    if "theta" in arrays:
        problem = problem.at_theta(float(arrays["theta"]))
    inputs, state = problem.tensors(arrays), problem.tensors(stored)
    if isinstance(problem, CoxProblem):
        return _cox_step(problem, inputs, wanted, state)
    values: dict[str, Tensor] = {}
    e, loss = problem.predictor(inputs["z"]), problem.loss

    theta = None
    if "newton_step" in inputs:
        theta, values["escaping"] = certificate.newton_duals(problem, inputs, state.get("duals"))
    if "pull" in wanted:
        state, theta_at_x, reply = local_update.update(problem, inputs, state)
        values |= reply
        theta = theta_at_x if theta is None else theta
    elif theta is not None and problem.rule.needs_smoothing:
        state = {"duals": theta}

    smooth = problem.smooth_loss(inputs.get("width"), state.get("duals"))
    slopes = smooth.slope(e, problem.y)
    if theta is None and smooth is not loss and not isinstance(loss, KinkedLoss):
        theta = loss.slope(e, problem.y)
    # With no better dual point the slopes serve, and the certificate's sums then hold the gradient.
    slopes_are_duals = theta is None
    values |= evaluation.evaluate(problem, smooth, e, slopes, inputs, wanted)
    values |= certificate.terms(problem, slopes if theta is None else theta)
    values["gradient"] = (
        problem.xp.sum(values["correlations"], axis=0)
        if slopes_are_duals
        else problem.shared_gradient(slopes)
    )
    return as_arrays(state), as_arrays(values)


def _cox_step(
    problem: CoxProblem, inputs: dict[str, Tensor], wanted: Container[str], state: dict[str, Tensor]
) -> tuple[Arrays, Arrays]:
    """Its dual point is not a function of each row alone."""
    z = inputs["z"]
    values = duals.certificate(problem, inputs.get("newton_base", z), inputs.get("newton_step"))
    if "pull" in wanted:
        state, _, reply = local_update.update(problem, inputs, state)
        values |= reply
    e = problem.predictor(z)
    slopes = problem.loss.slope(e, problem.y)
    values |= evaluation.evaluate(problem, problem.loss, e, slopes, inputs, wanted)
    return as_arrays(state), as_arrays(values | {"gradient": problem.shared_gradient(slopes)})


def as_arrays(tensors: dict[str, Tensor]) -> Arrays:
    return {name: to_numpy(tensor) for name, tensor in tensors.items()}
