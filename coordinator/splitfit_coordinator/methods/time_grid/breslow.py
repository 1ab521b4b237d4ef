"""Breslow's partial likelihood, from sums over its risk sets, and what is inferred from it."""

import numpy as np
from msgspec import Struct
from scipy import linalg

from splitfit_coordinator.linear.inference import hazards, wald
from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.parameters import COEFFICIENTS, INTERCEPT
from splitfit_core.numerics.symmetric import from_triangle
from splitfit_core.results.model import Inference

# A standardised column that varies this little among those at risk is a function of time.
_FLAT = 1e-12


class Events(Struct, frozen=True):
    """Weighted, as shares of the total weight."""

    by_step: Array
    offset: float
    sums: Array
    """Of the standardised columns, after a 1."""


class Point(Struct, frozen=True):
    z: Array
    hazard: Array
    scales: Array
    """Times a step's Σwx, its scale gives its mean, weighted by the root of its events."""
    loss: float

    @staticmethod
    def of(z: Array, events: Events, risk_sums: Array) -> "Point | None":
        """None if rounding has left nothing of some risk set."""
        totals = np.where(events.by_step > 0, risk_sums, 1.0)
        if (totals <= 0).any():
            return None
        loss = events.by_step @ np.log(totals) - events.sums @ z - events.offset
        return Point(z, events.by_step / totals, np.sqrt(events.by_step) / totals, float(loss))


class Derivatives(Struct, frozen=True):
    gradient: Array
    hessian: Array
    rotated_means: Array

    @staticmethod
    def of(events: Events, sums: Arrays) -> "Derivatives":
        hessian, means = from_triangle(sums["second_moments"]), sums["rotated_means"]
        gradient, share = hessian[INTERCEPT] - events.sums, events.by_step.sum()
        hessian[COEFFICIENTS, COEFFICIENTS] -= means.T @ means
        flat = hessian.diagonal() < _FLAT * share
        flat[INTERCEPT] = True
        hessian[flat] = hessian[:, flat] = 0.0
        # The baseline absorbs the intercept, which so has no gradient and stays at 0.
        gradient[INTERCEPT], hessian[INTERCEPT, INTERCEPT] = 0.0, share
        return Derivatives(gradient, hessian, means)


def mean_loss(problem: Problem, events: Events, point: Point) -> float:
    """Minus the log partial likelihood, for a unit of weight."""
    return point.loss + float(events.by_step.sum() * np.log(problem.total_weight))


def infer(
    problem: Problem, z: Array, hessian: Array, spread: Array | None, loss: float, null_loss: float
) -> Inference | None:
    """The losses are mean ones, at z and at 0. None if the Hessian is singular to rounding."""
    columns = np.setdiff1d(np.flatnonzero(problem.factors > 0), problem.aliased).astype(np.intp)
    block = np.ix_(columns + 1, columns + 1)
    try:
        inverse = linalg.cho_solve(linalg.cho_factor(hessian[block]), np.eye(len(columns)))
    except linalg.LinAlgError:
        return None
    covariance = inverse / problem.total_weight
    if spread is not None:
        covariance = inverse @ from_triangle(spread)[block] @ inverse
    factors, names = problem.factors[columns], problem.coding.columns
    estimates = wald.Estimates(
        names=[(None, names[column]) for column in columns],
        values=z[COEFFICIENTS][columns] * factors,
        covariance=covariance * np.outer(factors, factors),
    )
    deviance, size = 2 * problem.total_weight * loss, len(columns)
    inference = Inference(
        statistic="z",
        sandwich=spread is not None,
        deviance=deviance,
        degrees_of_freedom=problem.rows - size,
        log_likelihood=-deviance / 2,
        aic=deviance + 2 * size,
        aliased=tuple(names[column] for column in problem.aliased),
        terms=wald.terms(estimates),
        joint_tests=wald.joint_tests(estimates, problem.coding, problem.clusters or None),
        clusters=problem.clusters or None,
    )
    return hazards.with_null(inference, problem, null_loss)
