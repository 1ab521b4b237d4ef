"""Set-up: the pooled mean and spread of every column, from exact sums."""

import math
from fractions import Fraction

import numpy as np
from msgspec.structs import replace

from splitfit_coordinator.linear.left_out import LeftOut
from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.setup import clusters, events, far_target, ordered_classes
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.scaling import scaling
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, Words, fixed512, read_exactly, read_rounded

# Each site's sum of squares is rounded to 1e-77, so a variance this small is none.
_NO_VARIANCE = 1e-75
# A variance above this share of the mean square keeps 14 digits in floating point.
_LITTLE_CANCELS = 0.01


def query(spec: FitSpec, coding: Coding, revision: int) -> Query:
    columns = coding.width + 1
    fields = (
        fixed512("rows"),
        fixed512("total_weight", exact=True),
        fixed512("offset"),
        fixed512("rows_left_out"),
        fixed512("rows_unnamed"),
        fixed512("sums", columns, raw=True),
        fixed512("squares", columns, raw=True),
        *(LeftOut.fields_for(spec, coding) if revision >= 1 else ()),
        *far_target.fields(spec, revision),
        *ordered_classes.fields(spec, coding),
        *clusters.fields(spec),
        *events.fields(spec, coding),
        *events.at_risk_fields(spec, coding),
        *events.timing_fields(spec, coding),
    )
    return Query("moments", coding, {}, Layout(fields))


def standardise(spec: FitSpec, coding: Coding, sites: int, sums: Arrays) -> Problem:
    rows = int(sums["rows"])
    weight = sums["total_weight"].item()
    means, variances = _means_and_variances(sums["sums"], sums["squares"], weight)
    # A site that withholds a column on its own counts makes its sum of squares negative.
    withheld = np.flatnonzero(read_rounded(sums["squares"]) < -1).tolist()
    means[withheld] = variances[withheld] = 0.0
    withheld += coding.clearance.columns if coding.clearance else ()
    deviations = np.sqrt(np.where(variances > _NO_VARIANCE, variances, 0.0))
    problem = scaled_problem(spec, coding, sites, rows, means, deviations)
    return replace(
        far_target.rescale(problem, sums),
        total_weight=float(weight),
        offset_mean=float(sums["offset"] / float(weight)),
        class_weights=ordered_classes.class_weights(spec, coding, sums),
        clusters=clusters.counted(spec, coding, sums),
        events=events.counted(spec, coding, sums),
        withholds_timing=events.withholds_timing(coding, sums),
        rows_left_out=int(sums["rows_left_out"]),
        rows_unnamed=int(sums["rows_unnamed"]),
        withheld=tuple(sorted(set(withheld))),
        left_out=LeftOut.summed(spec, coding, sums),
    )


def _means_and_variances(sums: Words, squares: Words, rows: int | Fraction) -> tuple[Array, Array]:
    """From raw sums. Fractions are slow, so they are used only where digits would cancel."""
    means, mean_squares = read_rounded(sums) / float(rows), read_rounded(squares) / float(rows)
    variances = mean_squares - means**2
    cancels = np.flatnonzero(variances < _LITTLE_CANCELS * mean_squares)
    exact_means = read_exactly(sums[cancels]) / rows
    means[cancels] = exact_means
    variances[cancels] = read_exactly(squares[cancels]) / rows - exact_means**2
    return means, variances


def scaled_problem(
    spec: FitSpec, coding: Coding, sites: int, rows: int, means: Array, deviations: Array
) -> Problem:
    """`means` and `deviations` have an entry for each column, and a last for the target."""
    target, mean, deviation = LOSSES[spec.loss].target, float(means[-1]), float(deviations[-1])
    if target == "count" and mean == 0:
        raise InputError(f'the target "{spec.target}" is 0 in every row, so no rate can be fitted.')
    target_centre = mean if target == "real" and spec.intercept else 0.0
    centres, factors, penalty_weights = scaling(
        means[:-1], deviations[:-1], intercept=spec.intercept, standardize=spec.standardize
    )
    return Problem(
        spec=spec,
        coding=coding,
        sites=sites,
        rows=rows,
        total_weight=rows,
        centres=centres,
        factors=factors,
        penalty_weights=penalty_weights,
        target_mean=mean,
        target_centre=target_centre,
        target_size=math.hypot(deviation, mean - target_centre) or 1.0,
    )
