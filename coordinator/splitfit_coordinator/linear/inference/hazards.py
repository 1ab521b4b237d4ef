"""What the closing round of a Cox fit adds to its inference."""

from msgspec.structs import replace
from scipy import special

from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.sums import Field, fixed512
from splitfit_core.results.model import OVERALL, Inference, JointTest


def fields(problem: Problem) -> list[Field]:
    return [fixed512("null_loss")]


def completed(
    problem: Problem, inference: Inference, z: Array, hessian: Array, sums: Arrays
) -> Inference:
    return with_null(inference, problem, float(sums["null_loss"]))


def with_null(inference: Inference, problem: Problem, null_loss: float) -> Inference:
    """`null_loss` is the mean loss with every coefficient at 0."""
    null, freedom, test = 2 * problem.total_weight * null_loss, len(inference.terms), None
    if freedom:
        statistic = max(null - inference.deviance, 0.0)
        test = JointTest(OVERALL, statistic, freedom, float(special.chdtrc(freedom, statistic)))
    return replace(inference, events=problem.events, null_deviance=null, likelihood_ratio=test)
