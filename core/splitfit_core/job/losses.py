"""What both sides know of each loss. The formulas are at the site."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from splitfit_core.arrays import Array
from splitfit_core.calculus import special


@dataclass(frozen=True)
class LossRule:
    target: Literal["real", "count", "binary", "classes"]
    mean: Callable[[Array], Array]
    """The prediction for a linear predictor."""
    intercept: Callable[[float], float]
    """The intercept that a fit starts from, given the target's mean."""
    smooth: bool = True
    needs_smoothing: bool = False
    """It has linear pieces, where a Newton step would find a slope but no curvature."""
    quadratic: bool = False
    """The Hessian is the same everywhere, so it is summed once."""
    open_ended: bool = False
    """A row's loss can fall for ever, so an optimum may not exist."""
    likelihood: bool = False
    binomial: bool = False
    """In place of two classes, it takes a share of successes with its trials as weights."""
    sizes: tuple[float, float] = (1.0, 1.0)
    """A slope and a curvature that few rows pass, over the target's scale. For private fits."""
    option: str | None = None
    """The field of the job's options that its formulas take."""
    option_bounds_slope: bool = False
    own: object = None
    """The formulas of a loss that a user added."""

    @property
    def predicts_only_a_class(self) -> bool:
        return self.mean is _class


def _class(e: Array) -> Array:
    return np.heaviside(e, 0.0)


def _margin(mean: float) -> float:
    return 2 * mean - 1


_of_residual = partial(LossRule, "real", np.asarray, float)
_binomial = partial(LossRule, "binary", open_ended=True, likelihood=True, binomial=True)

LOSSES = {
    "squared": _of_residual(quadratic=True, likelihood=True, sizes=(1.5, 1.0)),
    "huber": _of_residual(needs_smoothing=True, option="huber_delta", option_bounds_slope=True),
    "quantile": _of_residual(smooth=False, needs_smoothing=True, option="quantile"),
    "poisson": LossRule(
        "count", np.exp, np.log, open_ended=True, likelihood=True, sizes=(1.5, 2.0)
    ),
    "logistic": _binomial(special.expit, special.logit, sizes=(1.3, 0.25)),
    "probit": _binomial(special.ndtr, special.ndtri, sizes=(2.0, 1.0)),
    "exponential": LossRule(
        "binary",
        lambda e: special.expit(2 * e),
        lambda m: special.logit(m) / 2,
        open_ended=True,
        sizes=(2.5, 1.5),
    ),
    "hinge": LossRule("binary", _class, _margin, smooth=False, needs_smoothing=True),
    "squared-hinge": LossRule("binary", _class, _margin, sizes=(4.0, 2.0)),
    "multinomial": LossRule(
        "classes", partial(special.softmax, axis=1), lambda _: 0.0, open_ended=True, likelihood=True
    ),
}

LOSS_OPTIONS = {rule.option: name for name, rule in LOSSES.items() if rule.option}
"""Each option that only one loss takes, and that loss."""
