"""An ordinal model's thresholds ζ, in  P(class ≤ k) = σ(ζ_k − η).

In z the intercept stands for −ζ₁, and the layout's extras are the gaps ζ_k − ζ_(k−1).
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from splitfit_core.arrays import Array


def names(classes: Sequence[str]) -> list[str]:
    return [f"{lower}|{upper}" for lower, upper in pairwise(classes)]


def of_shares(class_weights: Sequence[float]) -> Array:
    """Those of the model that has no columns."""
    below, above = np.cumsum(class_weights)[:-1], np.cumsum(class_weights[::-1])[-2::-1]
    return np.asarray(np.log(below / above))


def from_gaps(intercept: float | Array, gaps: Array) -> Array:
    """It is linear, so the entries may be rows of a matrix too."""
    return np.cumsum(np.concatenate([-np.asarray(intercept)[None], gaps]), axis=0)
