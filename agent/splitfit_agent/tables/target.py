"""A target as numbers: a response, classes, or a share of successes with its trials as weights."""

import numpy as np
import polars as pl

from splitfit_agent.tables.column import Column
from splitfit_agent.tables.model_frame import label_positions, positions
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.spellings import without_point
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.shares import may_take_shares
from splitfit_core.job.spec import FitSpec

_RULE = "a share of successes must be from 0 to 1; for classes, give --positive"


def coded_target(target: Column, spec: FitSpec, coding: Coding) -> Array:
    """NaN where it is missing, or of a class that is not known. Under --trials, the successes."""
    kind = LOSSES[spec.loss].target
    if spec.trials:
        return response(target, spec)
    if kind == "classes":
        return class_places(target, spec, coding)
    if coding.shares:
        return _shares(target)
    return _sides(target, spec, coding) if kind == "binary" else response(target, spec)


def response(target: Column, spec: FitSpec) -> Array:
    if spec.trials:
        return _counts(target, "under --trials the target must count successes")
    if not target.holds_numbers():
        target.refuse_unreadable()
        raise InputError(
            f'the target "{target.name}" is text, but the {spec.loss} loss needs numbers; '
            "for two classes, use --loss logistic."
        )
    y = target.numbers()
    rule = LOSSES[spec.loss]
    if rule.target == "count":
        least = "above 0" if rule.positive else "of 0 or more"
        target.refuse_negatives(f"the {spec.loss} loss needs a target {least}")
    # A private job's target has been moved within its bounds, and no row may fail it.
    if rule.positive and spec.privacy is None:
        advice = f"the {spec.loss} loss needs a target above 0, but --loss tweedie takes zeros"
        target.refuse_where(pl.Series(y == 0), "a zero", advice)
    if rule.has_theta:
        _counts(target, f"the {spec.loss} loss needs counts; for a rate, give them an --offset")
    return y


def trials_of(target: Column, trials: Column, spec: FitSpec) -> Array:
    """NaN where they are missing."""
    numbers = _counts(trials, "--trials must name a column of counts")
    target.refuse_where(
        pl.Series(response(target, spec) > numbers),
        "more successes than trials",
        f'"{trials.name}" must count the successes and the failures together',
    )
    return numbers


def _counts(column: Column, rule: str) -> Array:
    if not column.holds_numbers():
        column.refuse_unreadable()
        raise InputError(f'column "{column.name}" is text, but {rule}.')
    numbers = column.numbers()
    column.refuse_negatives(rule)
    column.refuse_where(pl.Series(numbers > np.floor(numbers)), "a fraction", rule)
    return numbers


def class_labels(target: Column, spec: FitSpec) -> pl.Series:
    """1 and 1.0 are on the same side of a two-class target, unless it is said to hold codes."""
    labels = target.labels()
    if LOSSES[spec.loss].target != "binary" or target.is_levels or spec.target in spec.categorical:
        return labels
    return labels.replace({text: without_point(text) for text in labels.drop_nulls().unique()})


def class_places(target: Column, spec: FitSpec, coding: Coding) -> Array:
    """Each row's place in `Coding.all_classes`, or NaN."""
    classes, fitting = coding.all_classes, spec.privacy is None
    if coding.classes:
        return positions(target, classes, fitting=fitting)
    if target.written is None:
        return positions(target, classes)
    return label_positions(class_labels(target, spec), classes, fitting=fitting)


def _sides(target: Column, spec: FitSpec, coding: Coding) -> Array:
    """1 for a positive class, 0 for a negative one, and NaN for any other."""
    position = class_places(target, spec, coding)
    return np.where(np.isnan(position), np.nan, position >= len(coding.negative))


def holds_shares(target: Column, spec: FitSpec) -> bool:
    """A site with only 0 and 1 cannot tell, and reads its target as the other sites do."""
    if spec.trials:
        return True
    if not may_take_shares(spec) or target.is_levels or not target.holds_numbers():
        return False
    y = target.numbers(may_be_levels=True)
    y = y[~np.isnan(y)]
    if not ((y > 0) & (y < 1)).any():
        return False
    if (y.min() < 0 or y.max() > 1) and len(np.unique(y)) == 2:
        # Two classes, such as 0.5 and 1.5.
        return False
    _shares(target)
    return True


def _shares(target: Column) -> Array:
    target.refuse_negatives(_RULE)
    target.refuse_where(pl.Series(target.numbers() > 1), "a value above 1", _RULE)
    return target.numbers()
