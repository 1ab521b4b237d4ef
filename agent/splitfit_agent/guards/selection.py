"""Which of a file's rows a job uses, and which it would use but for its filter and its terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from splitfit_agent.setup.workspace import Workspace
from splitfit_agent.tables.column import Mask
from splitfit_agent.tables.model_frame import positions
from splitfit_agent.tables.table import Table
from splitfit_core.columns import formulas
from splitfit_core.columns.coding import folded
from splitfit_core.job.spec import FitSpec
from splitfit_core.language.expression import Expression


@dataclass(frozen=True)
class Selection:
    """Every mask is over the whole file."""

    kept: Mask
    removed: Mask
    columns: tuple[str, ...]
    """Those of the file that the job sums, folded."""
    present: dict[str, Mask] | None = None
    """If it sums each column by itself: the rows that have a value, for those with gaps."""
    groups: dict[str, Mask] = field(default_factory=dict)

    def counts(self, rows: Mask) -> list[int]:
        """How many of those rows there are, and how many enter each sum of a column by itself."""
        present = self.present or {}
        apart = () if self.present is None else self.columns
        masks = (rows, *(rows & present.get(name, True) for name in apart))
        return [int(np.count_nonzero(each)) for each in masks]


def of_complete_rows(workspace: Workspace, whole: Table, spec: FitSpec) -> Selection:
    """For a job whose sums are all over the same rows."""
    coding, selected = workspace.coding, workspace.selected
    if spec.missing == "mean" and any(
        not each.levels and not each.fill for each in coding.features
    ):
        # Any filling shows which rows the fit will use.
        coding = coding.filled([0.0] * len(coding.number_columns))
    rows = workspace.rows() if coding == workspace.coding else workspace.rows_under(coding)
    kept, removed = in_file(rows.kept, selected), np.zeros(len(whole), bool)
    if spec.selects_rows:
        removed = ~kept & ~in_file(rows.unknown_level, selected)
        needed = (each.name for each in coding.features if each.fill is None)
        for name in (*workspace.spec.roles, *needed):
            for column in filter(whole.find, _needed_for(name, spec)):
                removed &= ~whole.column(column).missing
        for name in filter(None, (spec.weights, spec.trials)):
            removed &= _have_weight(whole, name)
    names = (*workspace.spec.roles, *(each.name for each in coding.features))
    read = spec.formula.columns if spec.formula else ()
    groups = {
        f"={folded(level)}": kept & in_file(rows.frame.places[feature.name] == place, selected)
        for feature in (coding.features if spec.by else ())
        for place, level in enumerate(feature.levels)
    }
    return Selection(kept, removed, tuple(sorted(set(map(folded, (*names, *read))))), None, groups)


def of_each_column(workspace: Workspace, whole: Table, spec: FitSpec) -> Selection:
    """For a summary, which leaves a row out only of the columns that it lacks."""
    kept = in_file(np.ones(len(workspace.table), bool), workspace.selected)
    present, groups = {}, {}
    features = workspace.coding.features
    for feature in (each for each in features if whole.find(each.name)):
        if (missing := whole.column(feature.name).missing).any():
            present[folded(feature.name)] = ~missing
        if spec.by and folded(feature.name) == folded(spec.by):
            places = positions(workspace.table.column(spec.by), feature.levels, fitting=True)
            for place, level in enumerate(feature.levels):
                groups[f"={folded(level)}"] = in_file(places == place, workspace.selected)
    return Selection(kept, ~kept, tuple(folded(each.name) for each in features), present, groups)


def in_file(rows: Mask, selected: Mask | None) -> Mask:
    """`rows` is over those that the filter `selected`."""
    if selected is None:
        return rows
    spread = selected.copy()
    spread[selected] = rows
    return spread


def _needed_for(name: str, spec: FitSpec) -> list[str]:
    """The file's columns in which a gap costs a role or a feature the row, whatever its others."""
    formula, variable = spec.formula, formulas.computed(spec.formula).get(name)
    if variable is not None:
        trees: Sequence[Expression] = [variable.of]
    elif formula is not None and name in (formula.target, formula.offset):
        trees = [formula.response] if name == formula.target else formula.offsets
    else:
        return [] if spec.site_effects and name == formulas.SITE else [name]
    return [column for tree in trees if tree.keeps_gaps for column in tree.columns]


def _have_weight(whole: Table, name: str) -> Mask:
    """A row that the filter removes may hold anything, so nothing is refused here."""
    weights = whole.column(name).cells.cast(float, strict=False).to_numpy()
    return np.asarray(weights > 0)
