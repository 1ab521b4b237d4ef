"""Standard errors, tests and intervals for a likelihood fit with no penalty and no constraint."""

import math

import numpy as np

from splitfit_coordinator.linear.inference import covariance, likelihood, null_model, ordinal, wald
from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.sums import Field
from splitfit_core.penalties.elastic_net import ElasticNet
from splitfit_core.results.model import Inference


def fields(problem: Problem) -> list[Field]:
    return covariance.fields(problem) + likelihood.fields(problem)


def infer(problem: Problem, z: Array, hessian: Array, sums: Arrays) -> Inference | None:
    """None if the data leave no degrees of freedom, or the Hessian is singular to rounding."""
    net = problem.step_penalty
    assert isinstance(net, ElasticNet)
    estimated = np.flatnonzero(net.lower < net.upper)
    freedom = problem.rows * max(problem.layout.classes - 1, 1) - len(estimated)
    fit = likelihood.at_optimum(problem, hessian, sums, len(estimated), freedom)
    if fit is None:
        return None
    spread = covariance.of_estimates(problem, estimated, fit, sums)
    if spread is None:
        return None

    columns, classes = problem.coding.columns, problem.coding.classes
    in_equations = estimated[: len(estimated) - problem.layout.extras]
    places = map(problem.layout.locate, in_equations.tolist())
    several = problem.layout.classes > 1
    student = fit.dispersion is not None and not spread.robust
    estimates = wald.Estimates(
        names=[
            (classes[of_class] if several else None, None if at is None else columns[at])
            for of_class, at in places
        ],
        values=np.column_stack(problem.in_own_units(z)).ravel()[in_equations],
        covariance=spread.matrix,
        freedom=freedom if student else math.inf,
    )
    thresholds = None
    if problem.loss.ordered:
        estimates, thresholds = ordinal.parted(problem, z, estimates, spread.matrix)
    return Inference(
        statistic="t" if student else "z",
        sandwich=spread.robust,
        deviance=fit.deviance,
        degrees_of_freedom=freedom,
        log_likelihood=fit.log_likelihood,
        aic=fit.aic,
        aliased=tuple(columns[column] for column in problem.aliased),
        terms=wald.terms(estimates),
        joint_tests=wald.joint_tests(estimates, problem.coding, spread.clusters),
        null_deviance=null_model.deviance(problem, sums),
        dispersion=fit.dispersion,
        theta=fit.theta,
        theta_standard_error=fit.theta_standard_error,
        thresholds=wald.terms(thresholds) if thresholds else (),
        clusters=spread.clusters,
    )
