"""Losses and penalties of the user's own."""

import logging
from collections.abc import Callable
from functools import cache
from importlib.metadata import entry_points
from typing import Literal

import numpy as np

from splitfit_core.arrays import Array
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES, LossRule
from splitfit_core.libraries import NotInstalledError, require
from splitfit_core.penalties.custom import PENALTIES, OwnPenalty

log = logging.getLogger(__name__)


def add_loss(
    name: str,
    loss: object,
    *,
    target: Literal["real", "count", "binary"] = "real",
    mean: Callable[[Array], Array] = np.asarray,
) -> None:
    """Make `loss=name` mean a smooth, convex loss, in this process.

    `loss` has `value(e, y)` and `conjugate(theta, y)` on torch tensors, and `domain(y)` if its
    slope is bounded. For a `real` target it must depend on e − y alone. `mean` gives predictions.
    """
    if name in LOSSES and LOSSES[name].own is None:
        raise InputError(f'"{name}" is one of splitfit\'s own losses; choose another name.')
    start = float if target == "real" else lambda _: 0.0
    LOSSES[name] = LossRule(target, mean, start, own=loss)


def add_penalty(name: str, penalty: OwnPenalty) -> None:
    """Make `penalty=name, strength=X` add X times a convex penalty, in this process."""
    PENALTIES[name] = penalty


@cache
def load_installed() -> None:
    """Import the packages that add losses and penalties for every process on this machine."""
    for plugin in entry_points(group="splitfit.extensions"):
        try:
            plugin.load()
        except ModuleNotFoundError as error:
            if error.name != "torch":
                raise
            # A small agent can still answer the jobs that name nothing of this package's.
            try:
                require(f'the extension "{plugin.name}"', "torch")
            except NotInstalledError as lack:
                log.warning("%s Its losses and penalties are left out.", lack)
