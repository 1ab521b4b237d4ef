"""The sum of the devices' raw products, which gives both the scales and the first step."""

from fractions import Fraction

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.admm.conditioning import aliased_columns
from splitfit_coordinator.setup import moments
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.errors import InputError
from splitfit_core.fleet.sweeps import Tally
from splitfit_core.job.revision import REVISION
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, fixed512
from splitfit_core.numerics.metric_prox import prox_step
from splitfit_core.numerics.symmetric import triangle_length


def query(spec: FitSpec, coding: Coding) -> Query:
    products = fixed512("products", triangle_length(coding.width + 2), exact=True)
    fields = moments.query(spec, coding, REVISION).reply.fields
    more = products, fixed512("log_weights"), fixed512("unforeseen")
    return Query("products", coding, {}, Layout((*fields, *more)))


class Products(Struct, frozen=True):
    """Weighted means over the rows, of the scaled design A and the centred target y."""

    problem: Problem
    gram: Array
    """AᵀA"""
    with_target: Array
    """Aᵀy"""
    target_square: float

    @staticmethod
    def of(spec: FitSpec, coding: Coding, tally: Tally) -> "Products":
        problem = moments.standardise(spec, coding, len(tally.census.counted), tally.sums)
        if problem.loss.target == "binary" and not 0 < problem.target_mean < 1:
            raise InputError(
                f'the devices that answered have only one class of "{spec.target}"; raise '
                "--coverage to wait for more of them."
            )
        centres = np.hstack([0.0, problem.centres, problem.target_centre])
        factors = np.hstack([spec.intercept, problem.factors, 1.0])
        scaled = _about(centres, tally.sums) * np.outer(factors, factors)
        gram = scaled[:-1, :-1]
        if spec.plain and problem.loss.likelihood:
            blocks = np.kron(np.eye(problem.layout.classes), gram)
            aliased = aliased_columns(problem, np.zeros(problem.size), blocks)
            problem = replace(problem, aliased=aliased)
        return Products(problem, gram, scaled[:-1, -1], float(scaled[-1, -1]))

    def first_step(self) -> Array:
        """One step of Fisher scoring from the intercept alone, where all rows weigh the same."""
        problem, z = self.problem, self.problem.start()
        loss, spec, mean = problem.loss, problem.spec, problem.target_mean
        if loss.target == "classes" or loss.own is not None or spec.offset or not spec.intercept:
            return z
        variance = mean * (1 - mean) if loss.target == "binary" else problem.variance
        nudge = 1e-4 * variance
        link_slope = (loss.intercept(mean + nudge) - loss.intercept(mean - nudge)) / (2 * nudge)
        hessian = self.gram / (link_slope**2 * variance)
        gradient = (mean * self.gram[0] - self.with_target) / (link_slope * variance)
        # Constraints may have moved the start off the intercept.
        gradient += hessian[:, 1:] @ z[1:]
        return z + prox_step(problem.step_penalty, hessian, gradient, z)


def _about(centres: Array, sums: Arrays) -> Array:
    """The mean products of the columns less their centres. Nothing is rounded until the end."""
    rows, columns = np.tril_indices(len(centres))
    raw, c = sums["products"], np.array([Fraction(centre) for centre in centres])
    totals = raw[columns == 0]
    weight, rest = totals[0], totals - totals[0] * c
    lower = (raw - c[rows] * totals[columns] - rest[rows] * c[columns]).astype(float)
    matrix = np.empty((len(c), len(c)))
    matrix[rows, columns] = matrix[columns, rows] = lower / float(weight)
    return matrix
