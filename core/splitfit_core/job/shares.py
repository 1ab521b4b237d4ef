"""When a two-class loss reads its target as a share of successes."""

from splitfit_core.job.losses import LOSSES
from splitfit_core.job.spec import FitSpec

HINT = (
    "Shares from 0 to 1 need --loss logistic or probit, and their trials as --weights; counts of "
    "successes need --trials."
)


def may_take_shares(spec: FitSpec) -> bool:
    """It does if some site has a value between 0 and 1, and always under --trials."""
    as_classes = spec.positive or spec.target in spec.categorical
    return LOSSES[spec.loss].binomial and bool(spec.weights or spec.trials) and not as_classes
