"""What both sides know of each loss. The formulas are at the site."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from splitfit_core.arrays import Array
from splitfit_core.calculus import special
from splitfit_core.calculus.ordinal import class_probabilities

LEAST_THETA = 1e-8
"""Of a negative binomial."""


@dataclass(frozen=True)
class LossRule:
    target: Literal["real", "count", "binary", "classes", "events"]
    """With "events" it is their times, and a baseline hazard takes the intercept's place."""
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
    ordered: bool = False
    """Its classes share one equation, and thresholds part them. `mean` takes ζ − η."""
    sizes: tuple[float, float] = (1.0, 1.0)
    """A slope and a curvature that few rows pass, over the target's scale. For private fits."""
    option: str | None = None
    """The field of the job's options that its formulas take."""
    option_bounds_slope: bool = False
    own: object = None
    """The formulas of a loss that a user added."""
    purpose: str = ""
    """For the help."""
    variance: Callable[[float, float], float] = lambda mean, _: mean
    """Of a "count", up to a factor, from its mean and the loss's option or θ."""
    positive: bool = False
    """A "count" is any number from 0 up, with a log link. This rules out 0."""
    dispersed: bool = False
    """The variance's factor is estimated from Pearson's residuals."""
    has_theta: bool = False
    """A θ is estimated with the coefficients, and the target must be whole."""

    @property
    def predicts_only_a_class(self) -> bool:
        return self.mean is _class


def _class(e: Array) -> Array:
    return np.heaviside(e, 0.0)


def _margin(mean: float) -> float:
    return 2 * mean - 1


_of_residual = partial(LossRule, "real", np.asarray, float)
_of_log_mean = partial(LossRule, "count", np.exp, np.log, likelihood=True, sizes=(1.5, 2.0))
_binomial = partial(LossRule, "binary", open_ended=True, likelihood=True, binomial=True)
_of_margin = partial(LossRule, "binary", _class, _margin)

LOSSES = {
    "squared": _of_residual(
        purpose="Linear regression: the mean of a number.",
        quadratic=True,
        likelihood=True,
        sizes=(1.5, 1.0),
    ),
    "huber": _of_residual(
        purpose="Linear regression that resists outliers.",
        needs_smoothing=True,
        option="huber_delta",
        option_bounds_slope=True,
    ),
    "quantile": _of_residual(
        purpose="The median of a number, or another --quantile.",
        smooth=False,
        needs_smoothing=True,
        option="quantile",
    ),
    "poisson": _of_log_mean(purpose="Counts, or rates with an --offset.", open_ended=True),
    "logistic": _binomial(
        special.expit,
        special.logit,
        purpose="Two classes, or successes out of --trials, with odds ratios.",
        sizes=(1.3, 0.25),
    ),
    "probit": _binomial(
        special.ndtr,
        special.ndtri,
        purpose="As logistic, with the normal distribution as its link.",
        sizes=(2.0, 1.0),
    ),
    "exponential": LossRule(
        "binary",
        lambda e: special.expit(2 * e),
        lambda m: special.logit(m) / 2,
        purpose="Two classes, by AdaBoost's loss. It is not a survival model.",
        open_ended=True,
        sizes=(2.5, 1.5),
    ),
    "hinge": _of_margin(
        purpose="Two classes, by a support vector machine. It gives no probabilities.",
        smooth=False,
        needs_smoothing=True,
    ),
    "squared-hinge": _of_margin(purpose="As hinge, but smooth.", sizes=(4.0, 2.0)),
    "multinomial": LossRule(
        "classes",
        partial(special.softmax, axis=1),
        lambda _: 0.0,
        purpose="Several classes that have no order.",
        open_ended=True,
        likelihood=True,
    ),
    "negative-binomial": _of_log_mean(
        purpose="Counts that vary more than Poisson's. It estimates their θ.",
        variance=lambda mean, theta: mean + mean**2 / theta,
        open_ended=True,
        has_theta=True,
    ),
    "gamma": _of_log_mean(
        purpose="Skewed amounts above 0, such as costs or lengths of stay.",
        variance=lambda mean, _: mean**2,
        positive=True,
        dispersed=True,
    ),
    "tweedie": _of_log_mean(
        purpose="Skewed amounts that may be 0, such as claims. See --power.",
        variance=pow,
        option="power",
        open_ended=True,
        dispersed=True,
    ),
    "ordinal": LossRule(
        "classes",
        class_probabilities,
        lambda _: 0.0,
        purpose="Classes in an order, such as grades, by proportional odds. See --classes.",
        open_ended=True,
        likelihood=True,
        ordered=True,
    ),
    "cox": LossRule(
        "events",
        np.exp,
        lambda _: 0.0,
        purpose="The time to an --event, with hazard ratios.",
        open_ended=True,
        likelihood=True,
    ),
}

LOSS_OPTIONS = {rule.option: name for name, rule in LOSSES.items() if rule.option}
"""Each option that only one loss takes, and that loss."""
