"""What each entry of a linear model's z is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitfit_core.arrays import Array

# The places within one equation, and so within a site's design matrix.
INTERCEPT, COEFFICIENTS = 0, slice(1, None)


@dataclass(frozen=True)
class ParameterLayout:
    """z holds an equation for each class, or just one: an intercept, then the coefficients.

    A fit without an intercept keeps its place, and holds it at 0.
    """

    classes: int
    columns: int
    unpenalised: tuple[int, ...] = ()
    """Columns that penalties spare, as they do an intercept."""
    extras: int = 0
    """Entries after the equations, such as the gaps between thresholds. Nothing penalises them."""

    @property
    def equation_size(self) -> int:
        return 1 + self.columns

    @property
    def size(self) -> int:
        return self.classes * self.equation_size + self.extras

    @property
    def penalised(self) -> NDArray[np.bool_]:
        return self.spread(False, ~np.isin(np.arange(self.columns), self.unpenalised))

    def spread(self, intercept: float, coefficients: NDArray[Any]) -> NDArray[Any]:
        """An array like z, with the same values for every class. Extras get the intercept's."""
        equations = np.tile(np.append(intercept, coefficients), self.classes)
        return np.append(equations, np.full(self.extras, intercept))

    def equations(self, z: NDArray[Any]) -> NDArray[Any]:
        """A view with a row for each class, as are the next two."""
        return z[: self.size - self.extras].reshape(self.classes, self.equation_size)

    def intercepts(self, z: NDArray[Any]) -> NDArray[Any]:
        return self.equations(z)[:, INTERCEPT]

    def coefficients(self, z: NDArray[Any]) -> NDArray[Any]:
        return self.equations(z)[:, COEFFICIENTS]

    def extras_of(self, z: NDArray[Any]) -> NDArray[Any]:
        return z[self.size - self.extras :]

    def blocks(self, hessian: Array) -> Array:
        """Indexed by class, place in its equation, class and place."""
        end = self.size - self.extras
        return hessian[:end, :end].reshape(2 * (self.classes, self.equation_size))

    def locate(self, entry: int) -> tuple[int, int | None]:
        """Its class and its column. An intercept has no column."""
        of_class, place = divmod(entry, self.equation_size)
        return of_class, None if place == INTERCEPT else place - 1
