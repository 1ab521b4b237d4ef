"""The sums of a linear mixed model, whose groups integrate out in closed form.

With θ the groups' SD over the rows', a group of m rows has covariance σ²V, for V = I + θ²·11ᵀ.
For C its columns and c their means, CᵀV⁻¹C is their spread about c plus f·ccᵀ, where
f = m/(1 + θ²m). As df/dθ² = −f², the powers of f give the derivatives.
"""

import numpy as np

from splitfit_agent.methods.mixed.groups import Groups
from splitfit_core.arrays import Array, Arrays


def sums(groups: Groups, coefficients: Array, theta: float, unit: float) -> Arrays:
    """The last column is the residuals, in that unit, so that a close fit keeps its digits."""
    columns = np.vstack([groups.x, groups.y / unit - coefficients @ groups.x])
    sizes = groups.sizes
    means = groups.sums(columns) / sizes
    columns -= groups.to_rows(means)
    f = sizes / (1 + theta**2 * sizes)
    return {
        "products": columns @ columns.T + (means * f) @ means.T,
        "products_slope": -(means * f**2) @ means.T,
        "products_curvature": 2 * (means * f**3) @ means.T,
        "log_determinant": np.array([np.log1p(theta**2 * sizes).sum(), f.sum(), -f @ f]),
    }
