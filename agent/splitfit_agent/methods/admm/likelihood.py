"""The sums that a likelihood needs beside the loss: its constant, information and dispersion."""

from collections.abc import Container

from splitfit_agent.linear.backend import Tensor, to_numpy
from splitfit_agent.linear.backend.special import log_gamma
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.losses.built_in.negative_binomial import NegativeBinomial
from splitfit_agent.linear.losses.kinds import Informative
from splitfit_agent.linear.losses.two_classes import log_choices
from splitfit_core.numerics.symmetric import to_triangle


def terms(
    problem: LocalProblem,
    e: Tensor,
    slopes: Tensor,
    inputs: dict[str, Tensor],
    wanted: Container[str],
) -> dict[str, Tensor]:
    xp, y, loss = problem.xp, problem.y, problem.loss
    values = {}
    if "log_factorials" in wanted:
        values["log_factorials"] = _log_factorials(problem, inputs)
    if "log_weights" in wanted:
        values["log_weights"] = xp.sum(xp.log(problem.weights))
    # Under another loss these would say more of the target than that loss's own sums do.
    if "log_targets" in wanted and problem.rule.positive:
        values["log_targets"] = problem.total(xp.log(y))
    if "information" in wanted and isinstance(loss, Informative):
        information = loss.information(e)
        gram = problem.design.gram(problem.weighted(information))
        values["information"] = to_triangle(to_numpy(gram))
        if "pearson" in wanted:
            # A slope is (μ − y)·μ/variance, and the information μ²/variance.
            values["pearson"] = problem.total(
                xp.where(slopes == 0, slopes, slopes**2 / information)
            )
    if "theta_slope" in wanted and isinstance(loss, NegativeBinomial):
        values["theta_slope"] = problem.total(loss.theta_slope(e, y))
        values["theta_curvature"] = problem.total(loss.theta_curvature(e, y))
        if "gradient_by_theta" in wanted:
            values["gradient_by_theta"] = problem.gradient(loss.slope_by_theta(e, y))
    return values


def _log_factorials(problem: LocalProblem, inputs: dict[str, Tensor]) -> Tensor:
    """What minus the log-likelihood has, and the loss leaves out."""
    y, trials = problem.y, problem.trials
    if isinstance(problem.loss, NegativeBinomial):
        return problem.total(problem.loss.log_constant(y))
    if not problem.rule.binomial:
        return problem.total(log_gamma(y + 1))
    if trials is not None:
        return -problem.total(log_choices(y, trials) / trials)
    weight = inputs["total_weight"]
    return -problem.xp.sum(log_choices(y, problem.weights * weight)) / weight
