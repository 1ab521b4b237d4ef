"""What a private job costs a site, in all and for each reply."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from splitfit_core.calculus.costs import ORDERS, Cost
from splitfit_core.calculus.roots import bisect
from splitfit_core.errors import InputError
from splitfit_core.job.privacy import Privacy
from splitfit_core.job.spec import FitSpec
from splitfit_core.libraries import require
from splitfit_core.masking.noise_shares import precision_of

# Of the noise multiplier. Opacus's series converge slowly at the first, and no training is left
# at the second.
_LEAST_NOISE, _MOST_NOISE = 2.0**-4, 2.0**12
_WHOLE_ORDERS = [order for order in ORDERS if not order % 1]


class Calibration(NamedTuple):
    """Of DP-SGD."""

    noise_multiplier: float
    step: Cost


def whole_cost(spec: FitSpec) -> Cost:
    assert spec.guarantee is not None
    if spec.training is None or spec.fleet:
        return Cost(spec.guarantee.precision())
    return cost_of(spec, "count") + cost_of(spec, "train") * spec.private_rounds


def cost_of(spec: FitSpec, step: str) -> Cost:
    if spec.training is not None and not spec.fleet and step == "train":
        return calibrated(spec).step * spec.training.local_steps
    return Cost(precision_of(spec, step))


def calibrated(spec: FitSpec) -> Calibration:
    """The least noise, to a thousandth, with which the count and all the steps meet ε."""
    terms = spec.training
    assert terms is not None
    assert terms.guarantee is not None
    return _calibrated(terms.guarantee, terms.batch_share, terms.local_steps * spec.private_rounds)


@lru_cache(64)
def _calibrated(privacy: Privacy, share: float, steps: int) -> Calibration:
    def epsilon(multiplier: float, orders: Sequence[float]) -> float:
        whole = Cost(privacy.count_precision()) + _step(share, multiplier, orders) * steps
        return whole.epsilon(privacy.delta)

    def excess(multiplier: float) -> float:
        # Opacus is slow at fractional orders, so only those beside the best whole one are tried.
        best = min(_WHOLE_ORDERS, key=lambda order: epsilon(multiplier, [order]))
        near = [order for order in ORDERS if abs(order - best) < 1]
        return epsilon(multiplier, near) - privacy.epsilon

    high = 1.0
    while excess(high) > 0:
        if (high := 2 * high) > _MOST_NOISE:
            raise InputError(
                f"no noise brings {steps} steps down to epsilon {privacy.epsilon:g}; raise epsilon "
                "or delta, or lower rounds or batch_share."
            )
    while high > _LEAST_NOISE and excess(high / 2) <= 0:
        high /= 2
    multiplier = bisect(excess, high / 2, high, rtol=1e-3) if high > _LEAST_NOISE else high
    return Calibration(multiplier, _step(share, multiplier, ORDERS))


def _step(share: float, multiplier: float, orders: Sequence[float]) -> Cost:
    """It claims no bound at any other order."""
    require("a network with epsilon for a row", "torch", "opacus")
    from opacus.accountants.analysis.rdp import compute_rdp

    found = compute_rdp(q=share, noise_multiplier=multiplier, steps=1, orders=list(orders))
    known = dict(zip(orders, map(float, found), strict=True))
    # Rounding can leave a tiny one below 0.
    return Cost(divergences=tuple(max(known.get(order, math.inf), 0.0) for order in ORDERS))
