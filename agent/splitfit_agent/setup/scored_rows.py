"""The rows that a saved model is scored on. Its levels are given, and not agreed from these rows.

A row whose level the model does not know is left out. Under a policy that holds only for a level
with enough rows here, since a model that lacked a rare one would differ from another by its rows.
"""

from itertools import compress

import numpy as np
import polars as pl

from splitfit_agent.policy import Policy
from splitfit_agent.setup.rarity import Cells
from splitfit_agent.setup.rows import Rows, choose_rows
from splitfit_agent.tables.column import Column, Mask
from splitfit_agent.tables.events import event_kinds
from splitfit_agent.tables.model_frame import ModelFrame
from splitfit_agent.tables.sparse_table import Matrix, SparseTable
from splitfit_agent.tables.table import Table
from splitfit_agent.tables.target import class_places, coded_target
from splitfit_agent.tables.written import MARKS
from splitfit_core.arrays import Array
from splitfit_core.columns.clearance import Clearance
from splitfit_core.columns.coding import Coding, quoted
from splitfit_core.errors import NoRowsError
from splitfit_core.job.spec import FitSpec


def scored_rows(table: Table, spec: FitSpec, coding: Coding, policy: Policy) -> Rows:
    """Its `y` is the target itself, whatever the offset. `frame.merged` has the rare unknowns."""
    clearance = coding.clearance or Clearance(1)
    limit = max(clearance.limit, policy.min_level_rows)
    marks = ((each.name, level) for each in coding.features for level in each.levels)
    table = table.keeping(pair for pair in marks if pair[1] and pair[1] in MARKS)
    needed = [each.name for each in coding.features if each.fill is None]
    complete = choose_rows(table, spec, () if isinstance(table, SparseTable) else needed, policy)
    frame, usable = ModelFrame(table).read(coding), complete.kept
    target = table.column(spec.target)
    if spec.event:
        y = np.minimum(event_kinds(table.column(spec.event), spec, coding), 1)
    else:
        y = coded_target(target, spec, coding)
        frame.need(target, y)
    frame.missing |= complete.frame.missing

    kept = usable.copy()
    for name, unknown in list(frame.unknown.items()):
        common = _of_common_levels(frame.table.column(name), unknown & usable, limit)
        frame.merged[name], frame.unknown[name] = unknown & usable & ~common, common
        if name == spec.target and spec.positive:
            y = np.where(frame.unknown.pop(name), 0.0, y)
        else:
            kept &= ~common
    if not kept.any():
        unknown_in = quoted(name for name, rows in frame.unknown.items() if rows.any())
        raise NoRowsError(f"every row has a level that the model does not know, in {unknown_in}.")
    policy.check_rows(int(np.count_nonzero(kept)), coding.width + spec.intercept)

    _recode_levels(frame, coding, clearance)
    if coding.all_classes and not spec.event:
        rare = np.isnan(y) | np.isin(class_places(target, spec, coding), clearance.classes)
        joined = clearance.joined_class
        y = np.where(rare, joined if coding.classes else joined >= len(coding.negative), y)
    own, trials = kept[usable], complete.trials
    y = y[kept] if trials is None else y[kept] / trials[own]
    offset = None if complete.offset is None else complete.offset[own]
    rows = Rows(frame, kept, usable & ~kept, complete.weightless, y, complete.weights[own], offset)
    rows.times = None if complete.times is None else complete.times.among(own)
    weights = rows.weights if spec.weights or spec.trials else None
    weightless = complete.frame.complete & complete.weightless
    rows.cells = Cells(frame, spec, coding, kept, weightless, weights, has_target=True)
    if clearance.columns:
        rows.x = _flattened(rows.x, list(clearance.columns))
    return rows


def _of_common_levels(column: Column, rows: Mask, limit: int) -> Mask:
    labels = column.labels().filter(pl.Series(rows)).to_frame("level")
    common = rows.copy()
    common[rows] = labels.select(pl.len().over("level") >= limit).to_series().to_numpy()
    return common


def _recode_levels(frame: ModelFrame, coding: Coding, clearance: Clearance) -> None:
    """A rare level counts as the first common one, as in a fit."""
    start = 0
    for feature in (each for each in coding.features if each.levels):
        places = np.arange(len(feature.levels))
        rare = np.isin(start + places, clearance.levels) | np.equal(feature.levels, "")
        first = next(compress(places, ~rare), places[-1])
        recoded = rare[frame.places[feature.name]] | frame.merged.get(feature.name, False)
        frame.places[feature.name][recoded] = first
        start += len(places)


def _flattened(x: Array | Matrix, columns: list[int]) -> Array | Matrix:
    """The few rows that differ from the rest in those columns get the usual value."""
    if isinstance(x, np.ndarray):
        x[:, columns] = np.sort(x[:, columns], axis=0)[len(x) // 2]
        return x
    rows, width = x.shape
    usual = np.zeros(width)
    for column in np.intersect1d(columns, np.flatnonzero(2 * np.bincount(x.indices) > rows)):
        usual[column] = np.median(x[:, [column]].toarray())
    x = x.copy()
    rare = np.isin(x.indices, columns)
    x.data[rare] = usual[x.indices[rare]]
    return x
