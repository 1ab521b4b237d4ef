"""What both sides know of the checks on filters and formulas: their steps, verdicts and words."""

import numpy as np
from numpy.typing import NDArray

from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.coding import Coding

MOST_LEVERAGE = 0.9

ROW_SETS, LEVERAGE = "row_sets", "leverage"
"""Steps. "leverage+moments" also asks for that step's sums, which a site with doubts spoils."""

BEFORE_LEVERAGE = ("cells", "score_cells")
"""The steps that only count. A site with doubts spoils any sums that they carry for the next."""

# The verdicts, which go with every later request, since a fleet's device may join at any.
_VERDICT = "verdict:"
LIMIT = f"{_VERDICT}limit"
FILTERS = f"{_VERDICT}filters"
"""Whether the job removes any rows of the pool, and so enough."""
FAR = f"{_VERDICT}far"
"""Which slots of the comparisons with earlier jobs reached the limit."""
GRAM = f"{_VERDICT}gram"
DESIGNS = f"{_VERDICT}designs"
"""How many have passed. Keepers open no sum twice, and each design's has weights of its own."""

STANDS_OUT = (
    f"the formula or --site-effects may give one row a leverage above {MOST_LEVERAGE}, so that the "
    "model would show that row; use fewer terms, or ones that vary over more rows"
)


def keeps_few(limit: int) -> str:
    return f"the filter keeps under {limit} rows"


def removes_few(limit: int) -> str:
    return (
        f"the filter, or a term such as cut(), removes under {limit} rows, which "
        "the same job without it would then show; remove none, or more"
    )


def nearly_repeats(limit: int) -> str:
    return (
        f"the rows that this job keeps, removes or groups differ by under {limit} from those of "
        "an earlier job, so that the two would show them; choose the same rows, or others"
    )


def parts_of(step: str) -> tuple[str, str]:
    """The check of leverage, and the method's own step. Either may be empty."""
    first, _, rest = step.partition("+")
    return (first, rest) if first == LEVERAGE else ("", step)


def without_verdicts(arrays: Arrays) -> Arrays:
    return {name: each for name, each in arrays.items() if not name.startswith(_VERDICT)}


def computed_columns(coding: Coding) -> int:
    """Those that the check of leverage adds to the design: the offset, then the target's."""
    return 1 + (len(coding.classes) or 1)


def packed(bits: NDArray[np.bool_]) -> Array:
    """A request's arrays are floats, so each holds 32."""
    return np.packbits(bits).view("<u4").astype(float)


def unpacked(numbers: Array) -> NDArray[np.bool_]:
    return np.unpackbits(numbers.ravel().astype("<u4").view(np.uint8)).astype(bool)
