"""x = argmin f(x) + y·x + ½(x − z)ᵀM(x − z), by the solver that suits the loss."""

from splitfit_agent.linear.backend import Tensor
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.losses.kinds import KinkedLoss
from splitfit_agent.linear.x_update.interior_point import interior_point
from splitfit_agent.linear.x_update.newton import newton
from splitfit_agent.linear.x_update.normal_equations import factorise


def x_update(
    problem: LocalProblem, metric: Tensor, z: Tensor, y: Tensor, accuracy: float
) -> tuple[Tensor, Tensor | None]:
    """x, and for a kinked loss each row's dual variable."""
    loss = problem.loss
    if isinstance(loss, KinkedLoss):
        return interior_point(problem, loss, metric, z, y)
    if not problem.rule.quadratic:
        return newton(problem, loss, metric, z, y, accuracy), None
    ones = problem.xp.ones_like(problem.y)
    solve = problem.cached("factor", metric, lambda: factorise(problem, ones, metric))
    gradient = problem.shared_gradient(loss.slope(problem.predictor(z), problem.y))
    return z - solve(gradient + y), None
