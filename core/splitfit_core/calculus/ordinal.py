"""Proportional odds: P(class ≤ k) = σ(ζ_k − η), for thresholds ζ that rise with k."""

import numpy as np

from splitfit_core.arrays import Array
from splitfit_core.calculus import special


def class_probabilities(logits: Array) -> Array:
    """Each row has ζ − η, and so one entry fewer than it gets back."""
    ends = np.full((len(logits), 1), np.inf)
    lower, upper = np.hstack([-ends, logits]), np.hstack([logits, ends])
    # σ(upper) − σ(lower), as a product that keeps its digits in both tails.
    return np.asarray(special.expit(upper) * special.expit(-lower) * -np.expm1(lower - upper))
