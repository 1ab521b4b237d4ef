"""A fleet's fits as state machines: a sweep's tally in, the next plan out.

They do no I/O and read no clock, so each is its own checkpoint.
"""

from collections.abc import Sequence
from typing import Protocol, Self

from splitfit_coordinator.fleet.fits.network import NetworkFit
from splitfit_coordinator.fleet.fits.newton import NewtonFit
from splitfit_coordinator.fleet.fits.private import PrivateFit
from splitfit_coordinator.methods.fleet.columns import Described
from splitfit_core.fleet.sweeps import Census, Plan, Tally
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import Progress
from splitfit_core.results.result import Result


class FleetFit(Protocol):
    @classmethod
    def begin(cls, spec: FitSpec) -> Self: ...

    @property
    def plan(self) -> Plan: ...

    @property
    def history(self) -> Sequence[Progress]: ...

    def described(self, descriptions: Described, census: Census) -> None:
        """Each distinct description comes with the number of devices that gave it."""

    def advance(self, tally: Tally) -> Result | None: ...

    def best_so_far(self, census: Census) -> Result | None:
        """None if there is no model yet."""


def fit_for(spec: FitSpec) -> type[FleetFit]:
    if spec.training is not None:
        return NetworkFit
    return NewtonFit if spec.privacy is None else PrivateFit
