"""Breslow's partial likelihood, from each step's Σw and Σwx, and what is inferred from it."""

import numpy as np
from msgspec import Struct
from scipy import linalg

from splitfit_coordinator.linear.inference import hazards, wald
from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array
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
    means: Array
    """Of each step's risk set, with a first column of ones."""
    loss: float
    gradient: Array

    @staticmethod
    def of(z: Array, events: Events, risk_sums: Array) -> "Point | None":
        """None if rounding has left nothing of some risk set."""
        used, totals = events.by_step > 0, risk_sums[:, INTERCEPT]
        if (totals[used] <= 0).any():
            return None
        totals = np.where(used, totals, 1.0)
        means = risk_sums / totals[:, None] * used[:, None]
        loss = events.by_step @ np.log(totals) - events.sums @ z - events.offset
        gradient = events.by_step @ means - events.sums
        gradient[INTERCEPT] = 0.0
        return Point(z, events.by_step / totals, means, float(loss), gradient)

    def hazard_at(self, z: Array) -> Array:
        """To first order, which lets one round sum both the risk sets and the second moments."""
        return np.asarray(self.hazard * np.exp(-(self.means @ (z - self.z)).clip(-50, 50)))

    def hessian(self, events: Events, sent: Array, second_moments: Array) -> Array:
        """A sum of the risk sets' covariances, whatever hazard was `sent`, and exact at its own."""
        ratios = np.divide(sent, self.hazard, out=np.zeros_like(sent), where=self.hazard > 0)
        weights = events.by_step * ratios
        hessian = from_triangle(second_moments) - (self.means.T * weights) @ self.means
        hessian *= events.by_step.sum() / weights.sum()
        flat = hessian.diagonal() < _FLAT * events.by_step.sum()
        flat[INTERCEPT] = True
        hessian[flat] = hessian[:, flat] = 0.0
        # The baseline absorbs the intercept, which so has no gradient and stays at 0.
        hessian[INTERCEPT, INTERCEPT] = events.by_step.sum()
        return np.asarray(hessian)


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
