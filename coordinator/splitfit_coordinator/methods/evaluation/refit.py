"""The calibration intercept and slope: two small fits on the linear predictor, by Newton steps."""

import numpy as np
from msgspec import Struct, field

from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.sums import Field, fixed512

_MOST_ROUNDS = 20
# The step after this one is below the rounding of the sums.
_TOLERANCE = 1e-12
# On a link's scale, a longer step leaves the range in which the Hessian says anything.
_LONGEST_STEP = 3.0


class Refit(Struct):
    """A row for each fit, and a column for the intercept and the standardised predictor."""

    centre: float
    unit: float
    quadratic: bool
    least_gain: float
    best: Array = field(default_factory=lambda: np.zeros((2, 2)))
    steps: Array = field(default_factory=lambda: np.zeros((2, 2)))
    losses: Array = field(default_factory=lambda: np.full(2, np.inf))
    settled: Array = field(default_factory=lambda: np.zeros(2))
    rounds: int = 0

    @staticmethod
    def begin(centre: float, deviation: float, deviance: float, *, quadratic: bool) -> "Refit":
        return Refit(centre, deviation or 1.0, quadratic, _TOLERANCE * deviance)

    @property
    def done(self) -> bool:
        return bool(self.settled.all()) or self.rounds >= _MOST_ROUNDS

    @property
    def intercept(self) -> float | None:
        return float(self.best[0, 0]) if self.settled[0] > 0 else None

    @property
    def slope(self) -> float | None:
        return 1 + float(self.best[1, 1]) / self.unit if self.settled[1] > 0 else None

    def asked(self) -> tuple[Arrays, list[Field]]:
        arrays = {"shifts": self.best + self.steps, "scale": np.array([self.centre, self.unit])}
        sums = fixed512("loss", 2), fixed512("gradient", 2, 2), fixed512("hessian", 2, 2, 2)
        return arrays, [*sums, fixed512("overflows")]

    def advance(self, sums: Arrays) -> None:
        self.rounds += 1
        for fit in np.flatnonzero(self.settled == 0):
            rounding = 1e-13 * abs(self.losses[fit])
            if sums["overflows"] or sums["loss"][fit] > self.losses[fit] + rounding:
                self.steps[fit] /= 4
                continue
            self.best[fit] += self.steps[fit]
            self.losses[fit], self.steps[fit], free = sums["loss"][fit], 0.0, slice(fit + 1)
            gradient, hessian = sums["gradient"][fit, free], sums["hessian"][fit, free, free]
            if not np.linalg.eigvalsh(hessian)[0] > 1e-14 * np.trace(hessian):
                self.settled[fit] = -1
                continue
            step = -np.linalg.solve(hessian, gradient)
            if self.quadratic or -gradient @ step <= self.least_gain:
                self.best[fit, free] += step
                self.settled[fit] = 1
            else:
                longest = _LONGEST_STEP + self.unit + abs(self.centre)
                self.steps[fit, free] = step / max(np.abs(step).max() / longest, 1.0)
