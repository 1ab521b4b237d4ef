"""Under differential privacy the columns come from the analyst's bounds, never from the data."""

import math
from collections.abc import Iterable

import numpy as np

from splitfit_core.arrays import Array
from splitfit_core.columns.coding import (
    Coding,
    Feature,
    canonical,
    in_order,
    quoted,
    spanning_a_constant,
)
from splitfit_core.columns.spellings import number_key
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.privacy import MOST_COLUMNS, Bound
from splitfit_core.job.revision import REVISION
from splitfit_core.job.spec import FitSpec


class PublicColumns:
    def __init__(self, spec: FitSpec, revision: int = REVISION) -> None:
        """Revision 0 merges the spellings of a number, and always leaves a baseline out."""
        assert spec.privacy is not None
        self._revision = revision
        self._bounds = {bound.name: bound for bound in spec.privacy.bounds}
        unused = {spec.target, *spec.drop}
        names = [name for name in spec.features or self._bounds if name not in unused]
        if unknown := [name for name in (*names, spec.target) if name not in self._bounds]:
            raise InputError(f"--bounds gives no range or levels for {quoted(unknown)}.")
        if "" in names:
            raise InputError("--epsilon cannot use a column with no name; give it one.")
        filtered_by = spec.where.columns if spec.where else ()
        self.names = tuple(dict.fromkeys((*names, spec.target, *filtered_by)))
        """Of the columns that the job reads."""
        features = tuple(Feature(name, self._levels(name)) for name in names)
        if revision >= 1 and not spec.intercept:
            features = spanning_a_constant(features)
        self.coding = Coding(features, *self._classes(spec))
        if len(self.coding.columns) > MOST_COLUMNS:
            raise InputError(f"differential privacy takes at most {MOST_COLUMNS:,} columns.")
        if len(set(self.coding.columns)) < len(self.coding.columns):
            raise InputError("two columns give a coefficient of the same name; rename one.")

        ranges = [self._range(each.name) for each in self.coding.features for _ in each.columns]
        # One entry for each column of the design, and a last for the target.
        self.low, self.high = np.array([*ranges, self._range(spec.target)]).T
        self.middle: Array = (self.low + self.high) / 2
        self.half: Array = (self.high - self.low) / 2
        # The count shares a row's length with two moments of each column.
        self.count_weight = math.sqrt(len(self.low) / 4)
        self.moments_length = math.sqrt(self.count_weight**2 + 2 * len(self.low))

    @staticmethod
    def behind(spec: FitSpec, coding: Coding) -> "PublicColumns":
        """Those of a job that is under way, which an earlier release may have begun."""
        current = PublicColumns(spec)
        return current if current.coding == coding else PublicColumns(spec, revision=0)

    def _levels(self, name: str) -> tuple[str, ...]:
        return self._spelled(self._bounds[name].levels, name)

    def _spelled(self, levels: Iterable[str], name: str) -> tuple[str, ...]:
        key = number_key([self._bounds[name].levels]) if self._revision >= 1 else canonical
        return in_order(map(key, levels))

    def _range(self, name: str) -> tuple[float, float]:
        bound: Bound = self._bounds[name]
        return (0.0, 1.0) if bound.levels else (bound.low, bound.high)

    def _classes(self, spec: FitSpec) -> tuple[tuple[str, ...], tuple[str, ...]]:
        kind, classes = LOSSES[spec.loss].target, self._levels(spec.target)
        if kind != "binary":
            if classes or (kind == "count" and self._bounds[spec.target].low < 0):
                least = " that starts at 0 or more" * (kind == "count")
                raise InputError(f'--bounds must give the target "{spec.target}" a range{least}.')
            return (), ()
        positive = self._spelled(spec.positive, spec.target) or classes[1:]
        if not set() < set(positive) < set(classes) or (not spec.positive and len(classes) > 2):
            raise InputError(
                f'--bounds must list the levels of the target "{spec.target}": two of them, or '
                "more if --positive names some."
            )
        return positive, in_order(set(classes) - set(positive))
