"""General solvers for one machine. You give the minimisation steps, and they run the loop."""

from splitfit.solvers.alternating import AdmmSolution, admm
from splitfit.solvers.ascent import dual_ascent
from splitfit.solvers.decomposition import dual_decomposition
from splitfit.solvers.multipliers import method_of_multipliers
from splitfit.solvers.solution import Solution

__all__ = [
    "AdmmSolution",
    "Solution",
    "admm",
    "dual_ascent",
    "dual_decomposition",
    "method_of_multipliers",
]
