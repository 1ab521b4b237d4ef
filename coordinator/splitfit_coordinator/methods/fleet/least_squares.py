"""The squared loss. Its products are the whole of it, so no pull ever goes stale."""

import sys

import numpy as np

from splitfit_coordinator.linear import inference
from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.methods.admm import certificate
from splitfit_coordinator.methods.admm.plan import Plan as Traits
from splitfit_coordinator.methods.fleet.products import Products
from splitfit_coordinator.methods.fleet.standing import set_up_warnings
from splitfit_core.arrays import Arrays
from splitfit_core.numerics.metric_prox import prox_step
from splitfit_core.results.model import Status

# The prox adds a slight ridge, and each further step takes out most of what that leaves.
_REFINEMENTS = 8


def solve(products: Products, sums: Arrays) -> Outcome:
    problem, gram, with_target = products.problem, products.gram, products.with_target
    traits, z = Traits(problem), problem.start()
    for _ in range(_REFINEMENTS):
        z = z + prox_step(problem.step_penalty, gram, gram @ z - with_target, z)
    gradient = gram @ z - with_target
    loss = max(float(products.target_square - with_target @ z + gradient @ z) / 2, 0.0)
    objective = float(loss + problem.penalty.value(z))

    # The residuals are the dual point. Their signs are not known, so each side takes half.
    conjugate = float(gradient @ z) - loss
    duals = {
        "least_loss": np.array(0.0),
        "conjugates": np.full(2, conjugate / 2),
        "correlations": np.tile(gradient / 2, (2, 1)),
    }
    lower = certificate.lower_bound(problem, duals, z)
    # Products are rounded before they cancel, as residuals would not be.
    rounding = 4 * sys.float_info.epsilon * (products.target_square + float(z @ z))
    gap: float | None = max(objective - float(lower or 0), 0.0) + rounding
    tolerance = max(traits.tol * objective, 1e-12 * products.target_square)
    status: Status = "optimal" if gap is not None and gap <= tolerance else "stalled"
    if sums["unforeseen"]:
        status, gap = "settled", None

    errors = None
    if traits.infers:
        log_weights = sums["log_weights"] - problem.rows * np.log(problem.total_weight)
        totals = {"loss": np.array(loss), "log_weights": log_weights, **duals}
        errors = inference.infer(problem, z, gram, totals)
    warnings = tuple(set_up_warnings(sums))
    return Outcome(
        problem, z, status, objective, gap, traits.tol, inference=errors, warnings=warnings
    )
