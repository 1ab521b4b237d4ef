"""The coordinator's half of a covariance job: the sum that it asks for, and its result."""

import numpy as np
from msgspec import Struct

from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.covariance.solver import solve
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.sums import fixed128
from splitfit_core.numerics.symmetric import from_triangle, triangle_length
from splitfit_core.results.model import Progress
from splitfit_core.results.precision import Edge, Precision, PrecisionReport, Status

# The error in X is about the square root of the gap.
_DEFAULT_TOL = 1e-10
_DEFAULT_ITERATIONS = 2_000

_WHY_IT_STOPPED: dict[Status, tuple[str, ...]] = {
    "optimal": (),
    "max_iterations": (
        "The solver reached its iteration limit short of the tolerance; raise --max-iterations.",
    ),
    "stalled": (
        "Rounding keeps the solver from proving its tolerance. Columns may be nearly collinear; "
        "drop one, raise --l1 or loosen --tol.",
    ),
}


class Covariance(Struct, tag=True):
    problem: Problem

    @staticmethod
    def begin(problem: Problem, sites: tuple[str, ...]) -> "Covariance":
        return Covariance(problem)

    def first_query(self) -> Query:
        problem = self.problem
        if len(self._shown) < 2:
            names = quoted(problem.coding.columns[place] for place in problem.withheld)
            raise InputError(
                f'a covariance needs two columns, and a site\'s rule "min_level_rows" withholds '
                f"{names}, in which too few rows differ from the rest."
            )
        if constant := problem.coding.columns_at(self._shown[problem.factors[self._shown] == 0]):
            fault = (
                f"the complete rows have only one value of {quoted(constant)}, and a constant "
                "has no correlations; leave it out with --drop."
            )
            lost = problem.left_out.warnings(problem.rows, problem.rows_left_out)
            raise InputError(" ".join([fault, *lost]))
        gram = fixed128("gram", triangle_length(problem.layout.equation_size), scale=1.0)
        return problem.query("gram", {}, [gram])

    def advance(self, answer: Answer) -> tuple[Progress, Precision]:
        sums, round, sites = answer.sums, answer.round, answer.sites
        problem, spec = self.problem, self.problem.spec
        tol, iterations = spec.tol or _DEFAULT_TOL, spec.max_iterations or _DEFAULT_ITERATIONS
        covariance = self._covariance(from_triangle(sums["gram"]))
        solution = solve(covariance, spec.l1, spec.penalize_diagonal, tol, iterations)
        lost = problem.left_out.warnings(problem.rows, problem.rows_left_out)
        report = PrecisionReport(
            status=solution.status,
            objective=solution.objective,
            gap=solution.gap,
            iterations=solution.iterations,
            rounds=round,
            rows=problem.rows,
            sites=len(sites),
            tol=tol,
            rows_left_out=problem.rows_left_out or 0,
            left_out_by=problem.left_out.by_column,
            left_out_withheld=problem.left_out.withheld,
            where=str(spec.where) if spec.where else None,
            rows_filtered_out=problem.left_out.filtered,
            site_names=sites,
            warnings=(*lost, *_WHY_IT_STOPPED[solution.status]),
        )
        progress = Progress(
            round=round,
            step="covariance",
            objective=solution.objective,
            gap=solution.gap,
            primal_residual=0.0,
            dual_residual=0.0,
        )
        columns = tuple(problem.coding.columns_at(self._shown))
        return progress, Precision(
            columns=columns,
            l1=spec.l1,
            standardize=spec.standardize,
            penalize_diagonal=spec.penalize_diagonal,
            fit=report,
            edges=_edges(columns, solution.matrix),
            precision=(solution.matrix + 0.0).tolist(),  # Adding zero turns −0 into 0.
            history=(),
        )

    @property
    def _shown(self) -> np.typing.NDArray[np.intp]:
        """The places of the columns that no policy withholds."""
        return np.delete(np.arange(self.problem.coding.width), list(self.problem.withheld))

    def _covariance(self, gram: Array) -> Array:
        # The first row holds the means that are left, since a centre is rounded to float64.
        centred = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:])
        centred = centred[np.ix_(self._shown, self._shown)]
        factors = self.problem.factors[self._shown]
        scales = np.sqrt(np.diag(centred)) if self.problem.spec.standardize else factors
        return np.asarray(centred / np.outer(scales, scales))


def _edges(columns: tuple[str, ...], matrix: Array) -> tuple[Edge, ...]:
    roots = np.sqrt(np.diag(matrix))
    edges = (
        Edge(columns[i], columns[j], float(-matrix[i, j] / roots[i] / roots[j]))
        for i, j in np.argwhere(np.triu(matrix, 1))
    )
    return tuple(sorted(edges, key=lambda edge: -abs(edge.partial_correlation)))
