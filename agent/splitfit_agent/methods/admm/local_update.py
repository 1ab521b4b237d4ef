"""The site's dual update and x-update in a metric M, which is a matrix or a diagonal.

The site's whole ADMM iterate is its pull, Mx̂ + y: when z arrives, y = pull − Mz. It keeps its
last few pulls, and the coordinator says how to mix them (Anderson acceleration).
"""

from splitfit_agent.linear.backend import Tensor, beside, to_numpy
from splitfit_agent.linear.backend.matrices import diagonal_matrix
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.x_update import x_update
from splitfit_agent.linear.x_update.normal_equations import times
from splitfit_core.numerics.anderson import remember
from splitfit_core.numerics.symmetric import from_triangle

Tensors = dict[str, Tensor]


def update(
    problem: LocalProblem, inputs: Tensors, state: Tensors
) -> tuple[Tensors, Tensor | None, Tensors]:
    """The new state, the x-update's own dual variables if it has any, and the reply's fields."""
    xp, z = problem.xp, inputs["z"]
    if "mix" not in inputs:
        state = _start(problem, inputs)
        pull = state["pulls"][0]
    else:
        pull = inputs["mix"] @ state["pulls"]
    metric = state["metric"]
    y = pull - times(metric, z)
    reply = {
        "primal_residual": xp.sum((state["x"] - z) ** 2),
        "dual_residual": xp.sum(times(metric, z - state["z"]) ** 2),
        "dual_size": xp.sum(y**2),
    }
    if "mix" in inputs and "shared_diagonal" in inputs:
        metric = _metric(problem, inputs)

    # A site that is held out whole has no loss and no metric, so any x is a minimum.
    x, theta = z, None
    if problem.share:
        x, theta = x_update(problem, metric, z, y, float(inputs["accuracy"]))
    move = inputs["relaxation"] * (x - z)
    reply["pull"] = times(metric, z + move) + y

    pulls = remember(state["pulls"], int(inputs["keep"]), reply["pull"][None], xp.concat)
    moves = remember(state["moves"], int(inputs["keep"]), move[None], xp.concat)
    reply["overlaps"] = moves @ times(metric, move)
    return {"metric": metric, "x": x, "z": z, "pulls": pulls, "moves": moves}, theta, reply


def _start(problem: LocalProblem, inputs: Tensors) -> Tensors:
    """As if the x-update had just returned the anchor, or with y = 0 if there is none."""
    metric, x = _metric(problem, inputs), inputs.get("anchor", inputs["z"])
    pull = times(metric, x)
    if "anchor" in inputs:
        loss = problem.smooth_loss(inputs.get("anchor_width"))
        pull = pull - problem.shared_gradient(loss.slope(problem.predictor(x), problem.y))
    moves = problem.xp.zeros_like(pull[None])
    return {"metric": metric, "x": x, "z": x, "pulls": pull[None], "moves": moves}


def _metric(problem: LocalProblem, inputs: Tensors) -> Tensor:
    """The site's own curvature at the anchor, and its row share of terms common to all."""
    diagonal = problem.share * inputs["shared_diagonal"] + inputs["own_diagonal"]
    if "curvature_weight" not in inputs:
        return diagonal
    loss = problem.smooth_loss(inputs.get("anchor_width"))
    curvatures = loss.curvature(problem.predictor(inputs["anchor"]), problem.y)
    if "shared_matrix" not in inputs:
        return inputs["curvature_weight"] * problem.hessian_diagonal(curvatures) + diagonal
    shared = beside(diagonal, from_triangle(to_numpy(inputs["shared_matrix"])))
    own = inputs["curvature_weight"] * problem.hessian(curvatures)
    return own + problem.share * shared + diagonal_matrix(diagonal)
