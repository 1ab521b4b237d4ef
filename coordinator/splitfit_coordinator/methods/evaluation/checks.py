"""Under a policy: the pooled checks that a model's scores single nobody out."""

from collections.abc import Iterator
from itertools import compress, islice

import numpy as np
from msgspec.structs import replace

from splitfit_coordinator.setup import cells, events
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns import formulas
from splitfit_core.columns.clearance import Clearance, rests_on_few_rows
from splitfit_core.columns.coding import Coding, in_order, quoted
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, fixed512

_RULE = 'a site\'s rule "min_level_rows"'


def cells_query(coding: Coding, *, exempt: bool) -> Query:
    """The columns of sparse files may be `exempt`."""
    fields = (
        cells.spreads_field(
            "spreads", coding.width * (not exempt), 16 if coding.width < 1e5 else 1
        ),
        cells.spreads_field("role_spreads", 5),
        cells.counts_field("level_rows", sum(len(each.levels) for each in coding.features)),
        cells.counts_field("term_rows", formulas.joint_cells(coding)),
        cells.counts_field("class_rows", len(coding.all_classes) + 1),
        cells.counts_field("unknown", len(coding.features) + 1),
    )
    return Query("score_cells", coding, {}, Layout(fields))


def cleared(spec: FitSpec, coding: Coding, sums: Arrays) -> tuple[Coding, list[str]]:
    """The coding under which rare cells are scored as common ones, and the warnings."""
    assert coding.clearance is not None
    limit = coding.clearance.limit
    roles = spec.target, spec.weights, spec.offset, spec.trials or spec.entry, spec.target
    for name in compress(roles, cells.is_rare(sums["role_spreads"], limit)):
        raise _refusal(f'under {limit} rows differ from the rest in "{name}"')
    counts = iter(sums["term_rows"])
    for crossing, size in formulas.interactions(coding):
        if any(0 < rows < limit for rows in list(islice(counts, size))):
            raise _refusal(
                f'the term "{":".join(crossing.features)}" sets under {limit} rows apart'
            )
    columns = np.flatnonzero(cells.is_rare(sums["spreads"], limit))
    levels = np.flatnonzero(sums["level_rows"] < limit)
    clearance = _of_classes(spec, coding, sums["class_rows"], limit)
    clearance = replace(clearance, columns=tuple(columns.tolist()), levels=tuple(levels.tolist()))
    coding = replace(coding, clearance=clearance)
    return coding, list(_warnings(spec, coding, sums, limit))


def rows_query(spec: FitSpec, coding: Coding, equations: int) -> Query:
    assert coding.clearance is not None
    loads = 1 + equations + 2 * (LOSSES[spec.loss].target in ("binary", "count"))
    fields = fixed512("loads", loads, 2), fixed512("doubt"), cells.spreads_field("slopes", 1)
    limit = np.array(float(coding.clearance.limit))
    of_events = [fixed512("rows"), *events.fields(spec, coding)] if spec.event else []
    of_events += events.at_risk_fields(spec, coding)
    return Query("score_checks", coding, {"limit": limit}, Layout((*fields, *of_events)))


def refuse_few_rows(sums: Arrays, limit: int) -> None:
    if rests_on_few_rows(sums["loads"], float(sums["doubt"]), limit):
        raise _refusal(
            "the model's scores would rest on one or two rows, as its predictions or weights are "
            "extreme in just those, or pass from one class to another in a step"
        )
    if cells.is_rare(sums["slopes"], limit).any():
        raise _refusal(f"the model predicts too high, or too low, for all but under {limit} rows")


def _of_classes(spec: FitSpec, coding: Coding, rows: Array, limit: int) -> Clearance:
    """The last count is of classes that the model lacks, and that --positive makes negative."""
    if not coding.all_classes or spec.event:
        return Clearance(limit)
    common = list(compress(coding.all_classes, rows >= limit))
    sides = [np.append(rows[: len(coding.negative)], rows[-1]), rows[len(coding.negative) : -1]]
    # With its only events recoded, a model of two classes would get wrong scores.
    lost = coding.positive and any(0 < side.max(initial=0) < limit for side in sides)
    if lost or (not common and rows[-1] < limit):
        raise _refusal(f'a class of the target "{spec.target}" has under {limit} rows')
    rare = tuple(np.flatnonzero(rows[:-1] < limit).tolist())
    joined = coding.all_classes.index(in_order(common)[0]) if common else 0
    return Clearance(limit, classes=rare, joined_class=joined)


def _warnings(spec: FitSpec, coding: Coding, sums: Arrays, limit: int) -> Iterator[str]:
    assert coding.clearance is not None
    counts, recoded = iter(sums["level_rows"]), []
    for feature, unknown in zip(coding.features, sums["unknown"], strict=False):
        rows = list(islice(counts, len(feature.levels)))
        if unknown or any(0 < each < limit for each in rows):
            recoded.append(feature.name)
    if recoded:
        yield (
            f"By {_RULE}, rows with a rare level of {quoted(recoded)} are scored as if they had "
            "the first common one."
        )
    if sums["unknown"][-1] or any(0 < rows < limit for rows in sums["class_rows"]):
        first = quoted([coding.all_classes[coding.clearance.joined_class]])
        yield f'By {_RULE}, rows with a rare class of "{spec.target}" count as {first}.'
    if places := sorted(set(coding.clearance.columns) - set(_of_levels(coding, recoded))):
        yield (
            f"By {_RULE}, the few rows that differ from the rest in "
            f"{quoted(coding.columns_at(np.array(places, np.intp)))} are scored as if they did not."
        )


def _of_levels(coding: Coding, features: list[str]) -> Iterator[int]:
    for term, at in coding.terms() if features else ():
        if term.label in features:
            yield from range(at.start, at.stop)


def _refusal(reason: str) -> InputError:
    return InputError(f'a site\'s policy refuses, by the rule "min_level_rows": {reason}.')
