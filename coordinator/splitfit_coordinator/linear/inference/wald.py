"""Wald tests and intervals, from any model's estimates and their covariance."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from splitfit_core.arrays import Array
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.terms import IndicatorTerm
from splitfit_core.results.model import JointTest, Term

_SINGULAR = 1e-12
"""An eigenvalue of the estimates' correlations below this is rounding."""


@dataclass(frozen=True)
class Estimates:
    names: Sequence[tuple[str | None, str | None]]
    """The class, if each has an equation, and the column, which an intercept lacks."""
    values: Array
    covariance: Array
    freedom: float = math.inf
    """Finite for tests by t and F."""

    @property
    def errors(self) -> Array:
        return np.asarray(np.sqrt(self.covariance.diagonal().clip(min=0)))


def terms(estimates: Estimates) -> tuple[Term, ...]:
    values, errors = estimates.values, estimates.errors
    reach = special.stdtrit(estimates.freedom, 0.975)
    statistics = values / errors.clip(min=np.finfo(float).tiny ** 0.5)
    p_values = 2 * special.stdtr(estimates.freedom, -np.abs(statistics))
    rows = zip(estimates.names, values, errors, statistics, p_values, strict=True)
    return tuple(
        Term(
            column=column,
            of_class=of_class,
            estimate=float(value),
            standard_error=float(error),
            statistic=float(statistic),
            p=float(p),
            interval=(float(value - reach * error), float(value + reach * error)),
        )
        for (of_class, column), value, error, statistic, p in rows
    )


def joint_tests(
    estimates: Estimates, coding: Coding, clusters: int | None
) -> tuple[JointTest, ...]:
    """One for each term that has several coefficients, in all classes together."""
    places = defaultdict(list)
    for place, (_, column) in enumerate(estimates.names):
        places[column].append(place)
    errors, tests = estimates.errors, []
    for term, _ in coding.terms():
        tested = [place for column in term.names for place in places[column]]
        # A factor that keeps all its levels stands in for the intercept, which nobody takes for 0.
        if len(tested) > 1 and not (isinstance(term, IndicatorTerm) and not term.has_baseline):
            covariance = estimates.covariance[np.ix_(tested, tested)]
            distance = distance_of(estimates.values[tested], errors[tested], covariance)
            # The clusters' scores sum to 0, so the rank is lower, whatever rounding says.
            if clusters and len(tested) >= clusters:
                distance = None
            tests.append(test_of(term.label, distance, len(tested), estimates.freedom))
    return tuple(tests)


def distance_of(values: Array, errors: Array, covariance: Array) -> float | None:
    """bᵀV⁻¹b, or None if V is singular."""
    if not errors.all():
        return None
    # As correlations, columns in very different units do not look singular.
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    if eigenvalues[0] <= _SINGULAR:
        return None
    return float(np.sum((vectors.T @ (values / errors)) ** 2 / eigenvalues))


def test_of(term: str, distance: float | None, size: int, freedom: float) -> JointTest:
    if distance is None:
        return JointTest(term, None, size, None)
    if math.isinf(freedom):
        return JointTest(term, distance, size, float(special.chdtrc(size, distance)))
    ratio = distance / size
    return JointTest(term, ratio, size, float(special.fdtrc(size, freedom, ratio)))
