"""The site's part of a dual point θ, one number a row, and the sums that test it."""

from splitfit_agent.linear.backend import Tensor, zeros_beside
from splitfit_agent.linear.class_design import ClassDesign
from splitfit_agent.linear.local_problem import LocalProblem


def newton_duals(
    problem: LocalProblem, inputs: dict[str, Tensor], duals: Tensor | None
) -> tuple[Tensor, Tensor]:
    """θ = loss′(e) + loss″(e)·AΔ for a Newton step Δ, and a count of rows that look separated.

    A row does if its loss can only fall towards its least value, and the step takes it more
    than half of the way. If none does, θ proves that an unpenalised optimum exists.
    """
    loss = problem.smooth_loss(inputs.get("earlier_width"), duals)
    e, y = problem.predictor(inputs["newton_base"]), problem.y
    slopes = loss.slope(e, y)
    theta = problem.within_domain(
        slopes + problem.slope_change(loss.curvature(e, y), inputs["newton_step"])
    )
    least, greatest = problem.loss.domain(y)
    separated = ((least == 0) | (greatest == 0)) & (abs(theta) < abs(slopes) / 2)
    return theta, problem.count(separated)


def terms(problem: LocalProblem, theta: Tensor) -> dict[str, Tensor]:
    """Positive and negative θ are summed apart, so that the coordinator can balance them."""
    loss, y = problem.loss, problem.y
    theta = problem.within_domain(theta)
    at_zero = problem.conjugate_at_zero
    rise = loss.conjugate(theta, y) - at_zero
    if not isinstance(problem.offset, float):
        rise -= theta * problem.offset
    # Only one intercept's equality is met by balancing. Otherwise a side is spared its pass.
    if not isinstance(problem.design, ClassDesign) and problem.design.intercept:
        sides = [(rise * side, theta * side) for side in (theta > 0, theta <= 0)]
    else:
        sides = [(rise, theta)]
    conjugates, correlations = zeros_beside(y, 2), zeros_beside(y, 2, problem.design.columns)
    for side, (its_rise, its_theta) in enumerate(sides):
        conjugates[side], correlations[side] = problem.total(its_rise), problem.gradient(its_theta)
    return {
        "least_loss": -problem.total(at_zero),
        "conjugates": conjugates,
        "correlations": correlations,
    }
