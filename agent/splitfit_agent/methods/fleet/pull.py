"""A device's pull: the quadratic that has its loss's value, slope and curvature at z.

model(v) = constant − pull·v + ½·vᵀHv
"""

import numpy as np

from splitfit_agent.linear.backend import Tensor, quiet
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.methods.admm import certificate, evaluation
from splitfit_agent.methods.admm.steps import as_arrays
from splitfit_agent.methods.fleet.products import has_further_columns
from splitfit_agent.setup import moments
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.rounds import Query, Request


@quiet
def answer(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    query = request.query
    # Before the problem is built, since that scales the rows in place.
    if "counts" not in workspace.cache:
        workspace.cache["counts"] = _counts(workspace, query)
    problem = workspace.problem(query.arrays)
    inputs, loss = problem.tensors(query.arrays), problem.smooth_loss(None)
    z = inputs["z"]
    e = problem.predictor(z)
    slopes = loss.slope(e, problem.y)
    values = evaluation.evaluate(problem, loss, e, slopes, inputs, query.reply)
    gradient, bent = problem.gradient(slopes), problem.hessian(loss.curvature(e, problem.y)) @ z
    values["pull"] = bent - gradient
    values["constant"] = values.pop("loss") - gradient @ z + bent @ z / 2

    theta, values["escaping"] = certificate.newton_duals(problem, inputs, None)
    values |= certificate.terms(problem, theta)
    values["excess"] = _excess(problem, problem.predictor(inputs["newton_base"]), e)
    return {}, as_arrays(values) | workspace.cache["counts"]


def _excess(problem: LocalProblem, base: Tensor, e: Tensor) -> Tensor:
    """How far the loss lies above what its quadratic model at the last z foretold."""
    loss, y, move = problem.smooth_loss(None), problem.y, e - base
    bent = problem.bent(loss.curvature(base, y), move)
    foretold = problem.total((loss.slope(base, y) + bent / 2) * move)
    return problem.total(loss.value(e, y) - loss.value(base, y)) - foretold


def _counts(workspace: Workspace, query: Query) -> Arrays:
    held = (query.arrays["factors"] == 0).nonzero()[0]
    unforeseen = has_further_columns(workspace) or _varies(workspace, held, query.arrays["centres"])
    return moments.row_counts(workspace, query) | {"unforeseen": np.array(float(unforeseen))}


def _varies(workspace: Workspace, held: np.typing.NDArray[np.intp], centres: Array) -> bool:
    """Whether a column that was constant in set-up has another value here."""
    x = workspace.rows().x[:, held]
    x = x if isinstance(x, np.ndarray) else x.toarray()
    return not np.allclose(x, centres[held], rtol=1e-12, atol=0)
