"""Set-up under a policy: the Gram matrix against which sites judge the rows that stand out."""

import numpy as np

from splitfit_coordinator.setup.cells import counts_field, refusal
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns import guarding
from splitfit_core.columns.coding import Coding
from splitfit_core.errors import InputError
from splitfit_core.job.sums import Field, fixed512
from splitfit_core.numerics.symmetric import triangle_length

MOST_COLUMNS = 512
"""The products are then 8 MB. Each site judges a wider design on its own rows."""

# Each site's products are rounded to 1e-77, so a spread this small is none.
_NO_SPREAD = 1e-62


def fields(coding: Coding, *, products: bool) -> tuple[Field, ...]:
    doubts = counts_field("high_leverage", 1)
    if not products or coding.width > MOST_COLUMNS:
        return (doubts,)
    return doubts, fixed512("ordinary_products", triangle_length(_order(coding)), exact=True)


def gram(coding: Coding, sums: Arrays) -> Array:
    """A triangle: the weight and the means in the first column, then products about the means."""
    rows, columns = np.tril_indices(_order(coding))
    raw = sums["ordinary_products"]
    totals = raw[columns == 0]
    if not totals[0]:
        return np.zeros(len(raw))
    means = totals / totals[0]
    about = (raw - totals[rows] * means[columns]).astype(float)
    about[(rows == columns) & (about < _NO_SPREAD)] = 0.0
    about[columns == 0] = [totals[0], *means[1:]]
    return np.asarray(about)


def refused(coding: Coding, *, curvature: bool) -> InputError:
    alone = "Each site has judged on its own rows, since"
    if not curvature:
        return refusal(f"{guarding.STANDS_OUT}. {alone} none may be pooled", "allow_curvature")
    if coding.width > MOST_COLUMNS:
        return refusal(f"{guarding.STANDS_OUT}. {alone} it has over {MOST_COLUMNS} columns")
    return refusal(guarding.STANDS_OUT)


def _order(coding: Coding) -> int:
    return 1 + coding.width + guarding.computed_columns(coding)
