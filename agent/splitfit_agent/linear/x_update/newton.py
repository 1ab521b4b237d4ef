"""The x-update for a smooth loss: damped Newton, started from z."""

from splitfit_agent.linear.backend import Tensor
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.losses.kinds import SmoothLoss
from splitfit_agent.linear.x_update.normal_equations import factorise, times

_MOST_STEPS = 100
_MOST_HALVINGS = 50
# A factorisation is kept for as long as each step cuts the decrement to this share.
_GOOD_PROGRESS = 0.05


def newton(
    problem: LocalProblem, loss: SmoothLoss, metric: Tensor, z: Tensor, y: Tensor, accuracy: float
) -> Tensor:
    """Stops at `accuracy` times the first decrement, a tolerance that tightens as z settles."""

    def objective(x: Tensor, e: Tensor) -> float:
        coupling = (x - z) @ (y + times(metric, x - z) / 2)
        return float(problem.total(loss.value(e, problem.y)) + coupling)

    x, e = z, problem.predictor(z)
    value = objective(x, e)
    solve = factorise(problem, loss.curvature(e, problem.y), metric)
    first = last = None
    gradient = problem.shared_gradient(loss.slope(e, problem.y)) + y
    for _ in range(_MOST_STEPS):
        step = -solve(gradient)
        decrement = -float(gradient @ step)
        if first is None:
            first = decrement
        # Comparing objectives cannot judge a step this small, and it is safe to take.
        if not decrement > max(accuracy * first, 1e-14 * abs(value)):
            return x + step
        if last is not None and decrement > _GOOD_PROGRESS * last:
            solve = factorise(problem, loss.curvature(e, problem.y), metric)
            step = -solve(gradient)
            decrement = -float(gradient @ step)
        last, change, length = decrement, problem.design.times(step), 1.0
        for _ in range(_MOST_HALVINGS):
            trial = objective(x + length * step, e + length * change)
            if trial <= value - 1e-4 * length * decrement:
                break
            length /= 2
        else:
            break
        x, e, value = x + length * step, e + length * change, trial
        gradient = problem.gradient(loss.slope(e, problem.y)) + y + times(metric, x - z)
    return x
