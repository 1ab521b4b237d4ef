"""What the closing round of a Cox fit adds to its inference."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace
from scipy import special

from splitfit_coordinator.linear.inference import wald
from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Field, fixed512
from splitfit_core.numerics.symmetric import from_triangle, triangle_length
from splitfit_core.results.model import OVERALL, Inference, JointTest

# The times' scale is not public, so the test's three matrices travel in the widest numbers.
_MOST_TESTED = 200
# A variance that has lost this share of itself to the subtraction is rounding.
_ROUNDING = 1e-12


def is_tested(spec: FitSpec, coding: Coding) -> bool:
    """Whether a fit tests that its hazards are proportional, if the sites' policies let it."""
    return spec.loss == "cox" and spec.plain and not spec.time_step and coding.width <= _MOST_TESTED


def fields(problem: Problem) -> list[Field]:
    blurred = problem.spec.computes_terms and problem.without_scores
    asked = [fixed512("null_loss"), fixed512("blurred_pairs" if blurred else "pairs", 2)]
    if is_tested(problem.spec, problem.coding) and not problem.withholds_timing:
        asked.append(fixed512("timed_scores", 2, problem.size))
        asked.append(fixed512("timed_information", 3, triangle_length(problem.size)))
    return asked


def warnings(problem: Problem) -> tuple[str, ...]:
    if not problem.withholds_timing:
        return ()
    return (
        'By a site\'s rule "min_level_rows" or "allow_locally_rare", there is no test of '
        "proportional hazards: a level, or a column's unusual values, has too few events, or one "
        "or two times dwarf the rest.",
    )


def completed(problem: Problem, inference: Inference, sums: Arrays) -> Inference:
    inference = with_null(inference, problem, float(sums["null_loss"]))
    if (share := concordance(sums)) is not None:
        inference = replace(inference, concordance=share, concordance_exact="pairs" in sums)
    if "timed_scores" in sums and inference.terms:
        tests = tuple(_proportional_hazards(problem, inference, sums))
        inference = replace(inference, proportional_hazards=tests)
    return inference


def concordance(sums: Arrays) -> float | None:
    """None if no pair can be compared."""
    concordant, total = sums["pairs" if "pairs" in sums else "blurred_pairs"]
    return min(max(float(concordant / total), 0.0), 1.0) if total > 0 else None


def _proportional_hazards(
    problem: Problem, inference: Inference, sums: Arrays
) -> Iterator[JointTest]:
    """The score tests of γ = 0 in β + γ·t, as R's cox.zph(transform = "identity") makes them."""
    estimated = {str(term.column): place for place, term in enumerate(inference.terms)}
    in_z = {name: 1 + place for place, name in enumerate(problem.coding.columns)}
    places = [in_z[name] for name in estimated]
    block = np.ix_(places, places)
    of_beta, of_gamma = (problem.total_weight * each[places] for each in sums["timed_scores"])
    plain, mixed, timed = (
        problem.total_weight * from_triangle(each)[block] for each in sums["timed_information"]
    )
    # What is left once β is estimated too. It does not depend on the times' origin.
    absorbed = np.linalg.solve(plain, mixed).T
    # An entry of z may mix the columns of several terms.
    units = np.linalg.inv(problem.to_own_units()[block]).T
    score = units @ (of_gamma - absorbed @ of_beta)
    variance = units @ (timed - absorbed @ mixed) @ units.T
    real = variance.diagonal() > _ROUNDING * (units @ timed @ units.T).diagonal()
    errors = np.sqrt(np.where(real, variance.diagonal(), 0.0))

    terms = [(term.label, term.names) for term, _ in problem.coding.terms()]
    for label, names in (*terms, (OVERALL, estimated)):
        if own := [estimated[name] for name in names if name in estimated]:
            distance = wald.distance_of(score[own], errors[own], variance[np.ix_(own, own)])
            yield wald.test_of(label, distance, len(own), math.inf)


def with_null(inference: Inference, problem: Problem, null_loss: float) -> Inference:
    """`null_loss` is the mean loss with every coefficient at 0."""
    null, freedom, test = 2 * problem.total_weight * null_loss, len(inference.terms), None
    if freedom:
        statistic = max(null - inference.deviance, 0.0)
        test = JointTest(OVERALL, statistic, freedom, float(special.chdtrc(freedom, statistic)))
    return replace(inference, events=problem.events, null_deviance=null, likelihood_ratio=test)
