"""What is known of a mixed model once its groups are counted, and the coordinates of its search."""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from scipy import linalg

from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.admm import conditioning
from splitfit_coordinator.methods.admm.plan import LARGEST_FOR_ERRORS
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.groups import counted_sizes, exposure
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Query
from splitfit_core.job.sums import fixed128, fixed512
from splitfit_core.numerics.symmetric import from_triangle, triangle_length


class Model(Struct, frozen=True):
    problem: Problem
    groups: int
    basis: Array
    """Takes the search's coefficients to z. Their columns are orthonormal over the pooled rows."""
    saturated: float
    """The log-likelihood that the sites' losses leave out."""

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    @property
    def estimated(self) -> np.typing.NDArray[np.intp]:
        """The entries of z that are not held at 0."""
        return np.flatnonzero(self.basis.any(axis=1))

    @property
    def to_own_units(self) -> Array:
        """From the search's coefficients to the estimated terms."""
        return np.asarray(self.problem.to_own_units()[self.estimated] @ self.basis)

    @property
    def sd_scale(self) -> float:
        """The error of a typical group's own intercept, in the units that the SD is searched in."""
        problem, mean = self.problem, self.problem.target_mean
        information = {"squared": 1.0, "logistic": mean * (1 - mean), "poisson": mean}
        return math.sqrt(self.groups / (problem.total_weight * information[problem.spec.loss]))

    def sd_at(self, tau: float) -> float:
        return self.sd_scale * math.sinh(tau)


def counting(problem: Problem) -> Query:
    if problem.size > LARGEST_FOR_ERRORS:
        raise InputError(
            f"--random-intercept takes up to {LARGEST_FOR_ERRORS:,} parameters, and this model has "
            f"{problem.size:,}; use fewer columns."
        )
    fields = (
        fixed512("groups"),
        fixed512("group_cells", 1 + len(counted_sizes(problem.spec.loss, _limit(problem)))),
        fixed128("gram", triangle_length(problem.size), scale=problem.total_weight),
        fixed512("saturated"),
        *[fixed512("with_both_outcomes", 1)] * (problem.spec.loss == "logistic"),
    )
    return problem.query("groups", {}, fields)


def counted(problem: Problem, sums: Arrays) -> Model:
    """One name at two sites is two groups."""
    spec, groups = problem.spec, int(sums["groups"])
    if reason := exposure(spec.random_intercept, sums["group_cells"].tolist(), _limit(problem)):
        raise InputError(f'a site\'s policy refuses, by the rule "min_level_rows": {reason}.')
    _check_groups(problem, groups)
    if "with_both_outcomes" in sums and not sums["with_both_outcomes"].any():
        raise InputError(
            f'no group of "{spec.random_intercept}" has both outcomes of "{spec.target}", so the '
            "groups' variance would be infinite; fit one row for each group, with no random "
            "intercept."
        )
    gram = from_triangle(sums["gram"]) / problem.total_weight
    aliased = conditioning.aliased_columns(problem, np.zeros(problem.size), gram)
    kept = np.append(spec.intercept, problem.factors > 0)
    problem.layout.coefficients(kept)[:, aliased] = False
    if problem.rows <= kept.sum():
        raise InputError("the model has as many parameters as rows, or more; use fewer columns.")
    basis = np.zeros((problem.size, kept.sum()))
    basis[kept] = np.triu(np.linalg.inv(linalg.cholesky(gram[np.ix_(kept, kept)])))
    return Model(replace(problem, aliased=aliased), groups, basis, float(sums["saturated"]))


def _check_groups(problem: Problem, groups: int) -> None:
    spec, name = problem.spec, f'"{problem.spec.random_intercept}"'
    if groups < 2:
        where = f"in one group of {name}" if spec.grouped_by else "at one site"
        raise InputError(
            f"all rows are {where}, and a random intercept needs two groups or more; "
            "fit with none, or group the rows by another column."
        )
    # A count, or successes out of several trials, can vary more than its mean allows.
    single = spec.loss == "squared" or (spec.loss, problem.total_weight) == ("logistic", groups)
    if single and groups == problem.rows:
        raise InputError(
            f"every group of {name} has one row, so the groups' variance cannot be told from the "
            "rows' own; fit with no random intercept, or use larger groups."
        )


def _limit(problem: Problem) -> int:
    return problem.coding.clearance.limit if problem.coding.clearance else 1
