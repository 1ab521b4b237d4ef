"""The disclosure check on a job's rows: no sum may be over a cell of just one or two of them.

The coordinator's `Clearance` gives the verdict of the pooled counts. Without one, a site judges on
its own, and a level or a class is common if it is in the coding, since some site named it.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.disclosure.cells import (
    Spread,
    rows_in_cells,
    sparse_spreads,
    spread,
    weight_sums,
)
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.tables.column import Mask
from splitfit_agent.tables.model_frame import ModelFrame
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.target import class_places
from splitfit_core.arrays import Array
from splitfit_core.columns.clearance import few_rows_count
from splitfit_core.columns.coding import Coding, Feature, in_order
from splitfit_core.columns.terms import IndicatorTerm
from splitfit_core.job.spec import FitSpec


@dataclass(frozen=True)
class Cells:
    """Counts a job's rows at this site."""

    frame: ModelFrame
    spec: FitSpec
    coding: Coding
    kept: Mask
    weightless: Mask
    """The rows that only their weight of 0 leaves out."""
    weights: Array | None
    """Of the rows that are kept."""
    has_target: bool

    @property
    def has_classes(self) -> bool:
        """An event's values are counted with its risk sets, by `setup.events`."""
        return self.has_target and bool(self.coding.all_classes) and not self.spec.event

    def of_numbers(self, limit: int) -> list[Spread]:
        """For each column of the design that is a number. A filled gap has no value."""
        if isinstance(self.frame.table, SparseTable) and self.coding.width == self.coding.numbers:
            x = self.frame.table.select(self.coding)
            return sparse_spreads(x[np.flatnonzero(self.kept)], limit)
        return [self._spread(name, limit) for name in self.coding.number_columns]

    def of_roles(self, limit: int) -> list[Spread]:
        """For the target if it is numbers, the weights and the offset."""
        spec, nothing = self.spec, Spread(0)
        # A covariance's stand-in for a target is judged as the feature that it is.
        numeric = self.has_target and not self.has_classes
        numeric &= spec.target not in self.coding.number_columns
        weights = nothing
        if spec.weights:
            values = self.frame.table.column(spec.weights).numbers()
            weights = spread(values[self.kept | self.weightless], limit)
        return [
            self._spread(spec.target, limit) if numeric else nothing,
            weights,
            self._spread(spec.offset, limit) if spec.offset else nothing,
        ]

    def of_trials(self, limit: int) -> list[Spread]:
        """Under --trials, for them and for the share of successes, which may be 1 in most rows."""
        if not self.spec.trials:
            return []
        column = self.frame.table.column
        successes, trials = column(self.spec.target).numbers(), column(self.spec.trials).numbers()
        return [
            spread(trials[self.kept | self.weightless], limit),
            spread(successes[self.kept] / trials[self.kept], limit, self.weights),
        ]

    def of_entry(self, limit: int) -> list[Spread]:
        return [self._spread(self.spec.entry, limit)] if self.spec.entry else []

    def of_levels(self, feature: Feature) -> NDArray[np.intp]:
        """The baseline's count includes the rows that are coded as it."""
        places = self.frame.places[feature.name][self.kept]
        return rows_in_cells(places, len(feature.levels), self.weights)

    def classes(self) -> Array:
        """Each row's place in `Coding.all_classes`, or NaN."""
        target = self.frame.table.column(self.spec.target)
        return class_places(target, self.spec, self.coding)[self.kept]

    def of_classes(self, places: Array) -> NDArray[np.intp]:
        """The last count is of the rows whose class is not in the coding."""
        count = len(self.coding.all_classes)
        return rows_in_cells(np.nan_to_num(places, nan=count).astype(int), count + 1, self.weights)

    def _spread(self, name: str, limit: int) -> Spread:
        return spread(self.frame.table.column(name).numbers()[self.kept], limit, self.weights)


@dataclass(frozen=True)
class Verdict:
    cleared: tuple[int, ...] = ()
    """Places in the design that every site withholds."""
    own: tuple[int, ...] = ()
    """Those that this site withholds by itself."""
    merged: bool = False
    """Whether some row is coded as the baseline, and the pooled counts have not shown it."""

    @property
    def columns(self) -> list[int]:
        return sorted({*self.cleared, *self.own})


def judge(cells: Cells, y: Array, policy: Policy, *, whole: bool) -> tuple[Verdict, Array]:
    """What is withheld, and the target with its rare classes in a common one.

    If these rows are the `whole` of the job's, the site's own counts are the pooled ones.
    """
    coding, limit, clearance = cells.coding, policy.min_level_rows, cells.coding.clearance
    cleared = clearance is not None and clearance.limit >= limit
    strict = whole or not policy.allow_locally_rare
    alone = limit > 1 and (strict or not cleared)
    rule = "allow_locally_rare" if cleared else "min_level_rows"
    recoded = (rows & cells.kept for rows in cells.frame.merged.values())
    # A device may not have been among those that pooled their counts.
    merged = (clearance is None or bool(cells.spec.fleet)) and any(rows.any() for rows in recoded)
    if cells.has_classes:
        y, hidden = _without_rare_classes(cells, y, limit if alone else 1)
        merged |= hidden
        counts = rows_in_cells(y.astype(int), len(coding.all_classes), cells.weights)
        if alone and strict and ((counts > 0) & (counts < limit)).any():
            raise PolicyError.of(rule, f'a class of "{cells.spec.target}" has under {limit} rows')
    if alone:
        _refuse_rare_roles(cells, limit, rule)
    own = _rare_columns(cells, policy, levels=strict) if alone else []
    return Verdict(clearance.columns if clearance else (), tuple(own), merged), y


def _without_rare_classes(cells: Cells, y: Array, limit: int) -> tuple[Array, bool]:
    """The target, and whether the site hid a class on its own counts.

    Rare rows join the first class, whatever --positive says. If they were always negative, they
    would be all rows less each class in turn.
    """
    coding, clearance = cells.coding, cells.coding.clearance
    # --positive may have named any of several. A lone one is a class that a site named.
    unsure = limit > 1 and len(coding.positive) > 1
    if not (unsure or np.isnan(y).any() or (clearance and clearance.classes)):
        return y, False
    places = cells.classes()
    common = cells.of_classes(places)[:-1] >= limit
    rare = np.isnan(y) | np.isin(places, clearance.classes if clearance else ())
    hidden = np.isin(places, np.flatnonzero(~common)) & (y > 0) & ~rare & unsure
    rare |= hidden
    own = in_order(compress(coding.all_classes, common))
    if clearance is not None:
        joined = clearance.joined_class
    elif own and (coding.classes or np.count_nonzero(rare) < limit):
        joined = coding.all_classes.index(own[0])
    else:
        joined = 0
    coded = joined if coding.classes else joined >= len(coding.negative)
    return np.where(rare, float(coded), y), bool(hidden.any())


def _refuse_rare_roles(cells: Cells, limit: int, rule: str) -> None:
    spec, roles = cells.spec, cells.of_roles(limit) + cells.of_trials(limit) + cells.of_entry(limit)
    names = spec.target, spec.weights, spec.offset, spec.trials or spec.entry, spec.target
    for name, found in zip(names, roles, strict=False):
        if found.is_rare(limit):
            raise PolicyError.of(rule, f'under {limit} rows differ from the rest in "{name}"')
    if cells.weights is not None and few_rows_count(weight_sums(cells.weights), limit):
        raise PolicyError.of(
            rule, f'under {limit} rows have nearly all of "{spec.weights or spec.trials}"'
        )


def _rare_columns(cells: Cells, policy: Policy, *, levels: bool) -> list[int]:
    coding, limit = cells.coding, policy.min_level_rows
    if isinstance(cells.frame.table, SparseTable) and policy.allow_rare_sparse_columns:
        return []
    numbers = zip(coding.number_places(), cells.of_numbers(limit), strict=True)
    rare = [place for place, found in numbers if found.is_rare(limit)]
    for term, at in coding.terms() if levels and coding.features else ():
        if isinstance(term, IndicatorTerm):
            counts = cells.of_levels(coding.by_name[term.column])
            few = np.flatnonzero((counts > 0) & (counts < limit))
            # A level that has no column joins the baseline, which must then hide it.
            baseline = counts[0] + counts[few[few > 0]].sum()
            if len(few) and (baseline < limit or not term.has_baseline):
                rare += range(at.start, at.stop)
            else:
                rare += (at.start + few[few > 0] - 1).tolist()
    return sorted(rare)
