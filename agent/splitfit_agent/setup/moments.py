"""Set-up: a site's row count, and the sum and sum of squares of each column and the target."""

import logging
import secrets
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.setup import clusters, events, left_out
from splitfit_agent.setup.events import at_risk, timing
from splitfit_agent.setup.workspace import Workspace
from splitfit_agent.tables.sparse_table import Matrix, mostly_full
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.clearance import MERGED
from splitfit_core.columns.coding import Coding
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Query, Request

log = logging.getLogger(__name__)

# Squares of these still have every digit, and room to spare, in a wide field.
_SMALLEST, _LARGEST = 1e-28, 1e30
_BLOCK_NUMBERS = 2**16
# Within this many deviations of zero, sums in floating point keep 14 digits of the variance.
FAR_FROM_ZERO = 10


def answer(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    rows = workspace.rows()
    coding, weights = request.query.coding, rows.weights
    if not 1e-15 <= weights.max(initial=0) <= 1e15:
        raise InputError("the weights are too large or small; scale them to peak nearer to 1.")
    if isinstance(rows.x, np.ndarray):
        features = exact_moments(weights, rows.x, [f'column "{name}"' for name in coding.columns])
    else:
        features = _sparse_moments(rows.x, coding)
    if rows.withheld.merged:
        # A coordinator of the first release has no way to tell the analyst.
        log.warning("job %s: rows with a rare level or class count as a common one", request.job)
    for place in rows.withheld.own:
        features[place] = withheld_moments()
    moments = np.vstack([features, exact_moments(weights, rows.y[:, None], ["the target"])])
    values = row_counts(workspace, request.query)
    values["offset"] = np.array(0.0 if rows.offset is None else weights @ rows.offset)
    if "class_weights" in request.query.reply:
        values["class_weights"] = np.bincount(rows.y.astype(np.intp), weights, len(coding.classes))
    if "clusters" in request.query.reply:
        values |= clusters.counts(rows, workspace.spec, coding)
    if "events" in request.query.reply:
        values |= events.counts(rows, workspace.spec, coding)
        values |= at_risk.counts(rows, coding, request.query.reply)
    if "timing_loads" in request.query.reply:
        values |= timing.counts(rows, coding, workspace.policy, request.query.reply)
    if "log_distances" in request.query.reply:
        values["log_distances"] = _log_distances(rows.y, weights)
    return {}, {**values, "sums": moments[:, 0], "squares": moments[:, 1]}


def row_counts(workspace: Workspace, query: Query) -> Arrays:
    """The rows that are used, their weight, and those that are left out."""
    rows = workspace.rows()
    values = {"rows": np.array(len(rows.y)), "rows_left_out": np.array(rows.left_out)}
    unnamed = np.count_nonzero(rows.unknown_level) + MERGED * rows.withheld.merged
    values["rows_unnamed"] = np.array(unnamed)
    values["total_weight"] = np.array(rows.weights.sum())
    if "left_out_by" in query.reply:
        values |= left_out.answer(workspace, query.coding)
    return values


def withheld_moments() -> tuple[Fraction, Fraction]:
    """A negative sum of squares withholds the column at every site.

    Even a fit of the first release takes it for a constant. The noise hides what other sites add.
    """
    return noise(100), -(2**230) - noise(230)


def noise(bits: int) -> Fraction:
    """Up to 2^bits, and random down to the last digit of a wide field."""
    return Fraction(secrets.randbits(bits + 256), 2**256)


def exact_moments(weights: Array, x: Array, names: list[str]) -> NDArray[np.object_]:
    """A row of two numbers for each column, as fractions where floats would lose its variance.

    Only deviations from the local mean meet rounding, so a timestamp keeps its variance.
    """
    total, width = weights.sum(), max(_BLOCK_NUMBERS // max(len(x), 1), 1)
    parts = np.empty((3, len(names)))
    for start in range(0, len(names), width):
        block = slice(start, start + width)
        parts[:, block] = _about_the_mean(weights, total, x[:, block], names[block])
    moments = np.column_stack(_about_zero(total, *parts)).astype(object)
    centres, _, squares = parts
    for column in np.flatnonzero(total * centres**2 > FAR_FROM_ZERO**2 * squares):
        moments[column] = _about_zero(Fraction(total), *map(Fraction, parts[:, column]))
    return moments


def _log_distances(y: Array, weights: Array) -> Array:
    """From 0 and from the site's median: Σ weight·log|distance|, and Σ weight. Ties are skipped."""
    sums = np.zeros((2, 2))
    for row, origin in zip(sums, (0.0, np.median(y) if len(y) else 0.0), strict=True):
        apart = y != origin
        row[:] = weights[apart] @ np.log(np.abs(y[apart] - origin)), weights[apart].sum()
    return sums


def _sparse_moments(x: Matrix, coding: Coding) -> NDArray[np.object_]:
    """Sparse tables have no weights.

    A column that is at least half zeros has a variance of the order of its mean square, so plain
    floating-point sums lose nothing. Only the fuller columns need exact arithmetic, and there are
    at most twice as many of those as a row has non-zeros.
    """
    rows, width = x.shape
    sizes = np.zeros(width)
    np.maximum.at(sizes, x.indices, np.abs(x.data))
    out_of_range = np.flatnonzero((sizes > 0) & (sizes < _SMALLEST) | (sizes > _LARGEST))
    careful = np.union1d(mostly_full(x), out_of_range[:1])
    names = [f'column "{name}"' for name in coding.columns_at(careful)]
    exact = exact_moments(np.ones(rows), x[:, careful].toarray(), names)
    plain = [np.bincount(x.indices, values, width) for values in (x.data, x.data**2)]
    moments = np.column_stack(plain).astype(object)
    moments[careful] = exact
    return moments


def _about_the_mean(weights: Array, total: float, x: Array, names: list[str]) -> list[Array]:
    """Each column's centre, and the sums of its deviations and of their squares."""
    least, greatest = x.min(axis=0), x.max(axis=0)
    for name, size in zip(names, np.maximum(-least, greatest).tolist(), strict=True):
        if size and not _SMALLEST <= size <= _LARGEST:
            raise InputError(
                f"{name} is too {'large' if size > 1 else 'small'} to sum exactly; "
                f"change its unit so that it peaks between {_SMALLEST:g} and {_LARGEST:g}."
            )
    # Clipping makes a constant column's deviations exactly zero.
    centres = np.clip(weights @ x / total, least, greatest)
    deviations = x - centres
    return [centres, weights @ deviations, weights @ np.square(deviations, out=deviations)]


def _about_zero(total: Any, centre: Any, deviations: Any, squares: Any) -> tuple[Any, Any]:
    return total * centre + deviations, (total * centre + 2 * deviations) * centre + squares
