"""A model applied to the rows of a table."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from splitfit_agent.setup.formulas import variables
from splitfit_agent.tables.column import Column, as_series
from splitfit_agent.tables.ids import ids_of
from splitfit_agent.tables.model_frame import ModelFrame
from splitfit_agent.tables.table import Table
from splitfit_agent.tables.written import MARKS
from splitfit_core.arrays import Array
from splitfit_core.columns import formulas
from splitfit_core.columns.coding import Coding, quoted
from splitfit_core.columns.spellings import ID_KEYS, id_matching
from splitfit_core.errors import InputError
from splitfit_core.job.declaration import NOT_NEGATIVE
from splitfit_core.job.losses import LOSSES
from splitfit_core.results.model import ModelResult

_NO_BASELINE = (
    "The model has no baseline hazard to give a risk from, as each site's own would show its "
    "patients' times and so stays there; for one, refit with --baseline shared."
)


@dataclass(frozen=True)
class Predictions:
    mean: Array
    """For each row, or each row and class. NaN if the row is incomplete or has an unseen level."""
    linear: Array
    """The linear predictor, with the offset."""
    classes: list[str | None] | None
    """The likelier class of each row, if the model has just one class on either side."""
    incomplete: int
    unseen: int


def predict(
    model: ModelResult, table: Table, site: str | None = None, site_column: str | None = None
) -> Predictions:
    """For site effects, `site` is that of every row, or `site_column` has each row's."""
    coding, table = model.coding, model_table(model, table, site, site_column)
    offset = np.zeros(len(table))
    if model.options.offset:
        offset = table.column(model.options.offset).numbers()
    frame = ModelFrame(table).read(coding)
    complete = frame.complete & ~np.isnan(offset)
    coded = complete & frame.known
    columns, equations = coding.columns, model.equations
    weights = [[each.coefficients.get(column, 0.0) for column in columns] for each in equations]
    with np.errstate(over="ignore"):
        linear = frame.matrix(coded) @ np.array(weights).T + [each.intercept for each in equations]
        if model.classes is None:
            linear = linear[:, 0] + offset[coded]
        predictor = np.full((len(table), *linear.shape[1:]), np.nan)
        predictor[coded] = linear
        if model.thresholds is not None:
            linear = np.array(list(model.thresholds.values())) - linear[:, None]
        means = LOSSES[model.loss].mean(linear)
        mean = np.full((len(table), *means.shape[1:]), np.nan)
        mean[coded] = means

    classes, names = None, coding.classes or coding.negative + coding.positive
    if coding.classes or (len(names) == 2 and not model.options.event):
        likeliest = np.full(len(table), None)
        scores = means if model.thresholds else linear
        places = scores.argmax(axis=1) if coding.classes else 1 * (scores > 0)
        likeliest[coded] = np.array(names)[places]
        classes = likeliest.tolist()
    incomplete = int(np.sum(~complete))
    return Predictions(mean, predictor, classes, incomplete, len(table) - len(linear) - incomplete)


def risks(model: ModelResult, linear: Array, time: float) -> Array:
    """The probability of the event by that time, for a row at risk from the start."""
    if not model.options.event:
        raise InputError("--time is for a Cox model.")
    if (baseline := model.baseline_hazard) is None:
        raise InputError(f"--time asks for an absolute risk. {_NO_BASELINE}")
    NOT_NEGATIVE.check("--time", time)
    with np.errstate(over="ignore", divide="ignore"):
        hazards = np.exp(np.log(baseline.at(time)) + linear - baseline.predictor)
    return np.asarray(-np.expm1(-hazards))


def falls_short(model: ModelResult, time: float) -> str:
    """A warning, if `risks` are by an earlier time. Merged steps can be months wide."""
    assert model.baseline_hazard is not None
    ends = (0.0, *model.baseline_hazard.times)
    place = bisect_right(ends, time)
    if math.isclose(ends[place - 1], time):
        return ""
    return (
        f"These are the risks by the time {ends[place - 1]:g}, and may be too low for {time:g}: "
        f"the baseline hazard's next step ends at {ends[place]:g}."
    )


def meaning(model: ModelResult) -> str:
    """What a prediction is, where it might be taken for something else."""
    if model.options.random_intercept:
        return (
            "Predictions are at a random intercept of zero: for a typical group, and not for the "
            "row's own group or the average over all groups."
        )
    if not model.options.event:
        return ""
    risk = "Give --time for an absolute risk." if model.baseline_hazard else _NO_BASELINE
    return f"A prediction is a hazard, relative to a row whose columns are all 0. {risk}"


def model_table(
    model: ModelResult, table: Table, site: str | None = None, site_column: str | None = None
) -> Table:
    """With the columns that the model computes. A value that is not finite is missing."""
    spec, table = model.options, _with_marks_of(model, table)
    if model.coding.unsettled:
        raise InputError("the model's file lacks a spline's knots, or a polynomial's coefficients.")
    effects = model.coding.by_name.get(formulas.SITE) if spec.site_effects else None
    sites = quoted(filter(None, effects.levels), most=20) if effects else ""
    if effects is None:
        if site is not None or site_column is not None:
            raise InputError("--site and --site-column are for a model fitted with --site-effects.")
    elif site_column is not None:
        if site is not None:
            raise InputError("give --site or --site-column, and not both.")
        table = variables.with_sites_from(table, site_column)
    elif site is not None:
        if not site or site not in effects.levels:
            raise InputError(f'the model has no effect for site "{site}"; its sites are {sites}.')
        table = variables.with_site(table, site)
    elif table.find(effects.name) is None:
        raise InputError(
            f"the model has site effects, so give --site or --site-column; its sites are {sites}."
        )
    return variables.with_variables(table, spec, [*model.coding.by_name, spec.offset])[0]


def ids_as_written(table: Table, name: str) -> list[str | None]:
    ids = table.column(name).labels() if table.verbatim is None else table.verbatim
    return ids.to_list()


def _with_marks_of(model: ModelResult, table: Table) -> Table:
    """A mark such as NA that was a level in the fit is one here too."""
    # Public levels say nothing of how the sites read their files.
    features = model.coding.features if model.privacy is None else ()
    made = formulas.computed(model.options.formula)
    source = {name: formulas.source_of(variable) for name, variable in made.items()}
    return table.keeping(
        (source.get(each.name) or each.name, level)
        for each in features
        for level in each.levels
        if level and level in MARKS
    )


def joined(model: ModelResult, tables: Mapping[str, Table]) -> tuple[list[str], Table]:
    """Every ID of any file, in order of appearance, and the model's columns for those IDs."""
    if not model.options.id:
        raise InputError("only a model fitted with --split columns can join several files.")
    names = [feature.name for feature in model.coding.features]
    exact = {name for table in tables.values() for name in table.names}
    offered = {
        file: {*table.names, *(name for name in names if name not in exact and table.find(name))}
        for file, table in tables.items()
    }
    for name in names:
        if len(owners := [file for file in tables if name in offered[file]]) != 1:
            where = f"in each of {quoted(owners)}" if owners else "in none of the files"
            raise InputError(f'column "{name}" is {where}; it must be in just one.')

    ids = {}
    for file, table in tables.items():
        own = tuple(feature for feature in model.coding.features if feature.name in offered[file])
        try:
            ids[file] = ids_of(table, model.options.id)
            # A bad cell is refused here, while it still has its file and row.
            ModelFrame(table).read(Coding(own))
        except InputError as error:
            raise InputError(f'file "{file}": {error}') from None
    needed = (id_matching(each.drop_nulls().to_list()) for each in ids.values())
    # The fit's IDs may have shown themselves to be codes, where these few do not.
    key = ID_KEYS[max(model.id_matching, *needed)]
    everyone: dict[str, str] = {}
    row_of: dict[str, dict[str, int]] = {}
    for file, table in tables.items():
        row_of[file] = {key(id): row for row, id in enumerate(ids[file]) if id is not None}
        written = ids_as_written(table, model.options.id)
        for id, row in row_of[file].items():
            everyone.setdefault(id, written[row] or id)
    columns = {}
    for file, table in tables.items():
        rows = np.array([row_of[file].get(id, -1) for id in everyone], np.intp)
        for name in offered[file].intersection(names):
            columns[name] = _taken(table.column(name), rows)
    numbers = pl.Series(np.arange(len(everyone)) + 1)
    return list(everyone.values()), Table.of([columns[name] for name in names], numbers)


def _taken(column: Column, rows: NDArray[np.intp]) -> Column:
    """Row -1 is missing."""
    gap = Column(column.name, as_series(column.stored).clear(1), column.rows.clear(1))
    return column.followed_by(gap).take(np.where(rows < 0, len(column.rows), rows))
