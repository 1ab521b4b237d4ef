"""Losses of a linear predictor e and a target y, row by row."""

import math
from importlib import import_module
from typing import TYPE_CHECKING

from splitfit_agent.linear.backend import Tensor, namespace
from splitfit_agent.linear.losses.kinds import Loss
from splitfit_agent.linear.losses.two_classes import is_mixed
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.spec import FitSpec
from splitfit_core.libraries import require

if TYPE_CHECKING:
    from splitfit_agent.linear.losses.custom import CustomLoss


def loss_of(spec: FitSpec, y: Tensor) -> Loss:
    rule = LOSSES[spec.loss]
    if rule.own is None:
        return built_in_loss(spec, of_shares=rule.binomial and bool(namespace(y).any(is_mixed(y))))
    custom = own_loss(spec)
    custom.check(y)
    return custom


def require_library(spec: FitSpec) -> None:
    if spec.loss in LOSSES and LOSSES[spec.loss].own is not None:
        require(f'the loss "{spec.loss}"', "torch")


def own_loss(spec: FitSpec) -> "CustomLoss":
    require_library(spec)
    from splitfit_agent.linear.losses.custom import CustomLoss

    return CustomLoss(LOSSES[spec.loss].own)


def built_in_loss(spec: FitSpec, of_shares: bool = False, theta: float = math.nan) -> Loss:
    """A loss that has a θ gives only NaN without one."""
    rule = LOSSES[spec.loss]
    module = import_module(f"{__name__}.built_in.{spec.loss.replace('-', '_')}")
    build = getattr(module, "Binomial" * of_shares + spec.loss.title().replace("-", ""))
    settings = [getattr(spec, rule.option)] if rule.option else [theta] * rule.has_theta
    loss: Loss = build(*settings)
    return loss
