"""Whether a Cox model's likelihood has no maximum, and which estimates are then infinite."""

import numpy as np

from splitfit_coordinator.linear.problem import Problem
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import quoted

# Finite estimates have stopped moving by then, and the others still move by about 1 a step.
_MOVING = 1e-3
# A Newton decrement, as a share of the objective's scale, that is still clear of the rounding.
_FADED = 1e-12
# One event that does not lead its risk set costs log 2. Even a light row's is more than this.
_PERFECT = 1e-3


def is_shown(problem: Problem, excess: float, decrement: float, scale: float) -> bool:
    """While steps are still long. `excess` is how far the loss is above the least it could be."""
    return decrement <= _FADED * scale or excess * problem.rows <= _PERFECT


def named(problem: Problem, direction: Array) -> str:
    """`direction` is the last Newton step."""
    moves = problem.layout.coefficients(direction)[0]
    if problem.mixing is not None:
        spreads = np.divide(1, problem.factors, out=0 * moves, where=problem.factors > 0)
        moves = problem.mixing @ (moves * problem.factors) * spreads
    moving = np.flatnonzero(np.abs(moves) > _MOVING * np.abs(moves).max(initial=0))
    names = quoted(problem.coding.columns_at(moving)) or "some columns"
    return (
        f"The estimate is infinite for {names}: the partial likelihood rises without end, as when "
        "a level has no events. Merge levels, or add a penalty, such as --l2 0.01."
    )
