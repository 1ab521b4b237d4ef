"""The site's loss and its derivatives at z."""

from collections.abc import Container

from splitfit_agent.linear.backend import Tensor, namespace, to_numpy
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.losses.kinds import Differentiable
from splitfit_agent.linear.sandwich import gradient_spread
from splitfit_agent.methods.admm import likelihood
from splitfit_core.numerics.symmetric import to_triangle

# Beyond this many times the predictor, a robust loss is linear in it to ten digits.
_FAR = 1e5


def evaluate(
    problem: LocalProblem,
    smooth: Differentiable,
    e: Tensor,
    slopes: Tensor,
    inputs: dict[str, Tensor],
    wanted: Container[str],
) -> dict[str, Tensor]:
    xp, y = problem.xp, problem.y
    values = {"loss": problem.total(problem.loss.value(e, y))}
    if "hessian" in wanted and "working_set" in inputs:
        columns, first = xp.astype(inputs["working_set"], xp.int64), int(inputs.get("known", 0))
        rows = problem.hessian_rows(smooth.curvature(e, y), columns, first)
        values["hessian"] = _triangle(rows)
    elif "hessian" in wanted:
        values["hessian"] = _triangle(problem.hessian(smooth.curvature(e, y)))
    if "hessian_diagonal" in wanted:
        values["hessian_diagonal"] = problem.hessian_diagonal(smooth.curvature(e, y))
    if "misclassified" in wanted:
        values["misclassified"] = problem.count(problem.misclassified(e))
    if "smoothed_loss" in wanted:
        values |= _smoothing(problem, smooth, e, slopes, inputs)
    if "gradient_spread" in wanted:
        values["gradient_spread"] = to_triangle(gradient_spread(problem, e, slopes))
    return values | likelihood.terms(problem, e, slopes, inputs, wanted)


def _smoothing(
    problem: LocalProblem,
    smooth: Differentiable,
    e: Tensor,
    slopes: Tensor,
    inputs: dict[str, Tensor],
) -> dict[str, Tensor]:
    y, loss = problem.y, problem.loss
    widths = smooth, problem.smooth_loss(inputs["earlier_width"])
    gaps = loss.value(e, y) - (slopes * e - loss.conjugate(slopes, y))
    if "target_size" in inputs:
        far = abs(y) > _FAR * (abs(e) + inputs["target_size"])
        now, earlier = (_rise_from_zero(each, e, y, far) for each in widths)
        gaps = gaps * ~far
    else:
        now, earlier = (each.value(e, y) for each in widths)
    return {
        "smoothed_loss": problem.total(now),
        "earlier_smoothed_loss": problem.total(earlier),
        "smoothing_gap": problem.total(gaps),
    }


def _rise_from_zero(loss: Differentiable, e: Tensor, y: Tensor, far: Tensor) -> Tensor:
    """Each row's loss less its loss at e = 0. A far row's whole loss would drown the others'."""
    xp = namespace(e)
    rise = loss.value(e, y) - loss.value(xp.zeros_like(e), y)
    return xp.where(far, loss.slope(e, y) * e, rise)


def _triangle(matrix: Tensor) -> Tensor:
    return to_triangle(to_numpy(matrix))
