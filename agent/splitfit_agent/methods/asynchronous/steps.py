"""The site's half of asynchronous ADMM: one update, and by how much it changed the site's pull."""

from splitfit_agent.linear.backend import quiet
from splitfit_agent.linear.x_update import x_update
from splitfit_agent.linear.x_update.normal_equations import times
from splitfit_agent.methods.admm.steps import as_arrays
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Arrays
from splitfit_core.job.rounds import Request


@quiet
def answer(workspace: Workspace, request: Request, stored: Arrays) -> tuple[Arrays, Arrays]:
    problem = workspace.problem(request.query.arrays)
    inputs, state = problem.tensors(request.query.arrays), problem.tensors(stored)
    z, metric, pull = inputs["z"], state["metric"], state["pulls"][-1]
    x, _ = x_update(problem, metric, z, pull - times(metric, z), float(inputs["accuracy"]))
    change = times(metric, x - z)
    moves = problem.xp.zeros_like(x)[None]
    state |= {"x": x, "z": z, "pulls": (pull + change)[None], "moves": moves}
    return as_arrays(state), as_arrays({"change": change, "movement": (x - z) @ change})
