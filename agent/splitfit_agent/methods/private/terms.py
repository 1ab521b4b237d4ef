"""Sums of one term a row. Whatever the row and the request, no term is longer than UNIT.

Terms are integers, and their sums exact: the rounding of a float sum would let one row move the
others' part in it. Every product of matrices here is of integers whose partial sums stay below 2⁵³,
so BLAS gives the same bits in any order. All else is done to each row by itself.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from splitfit_agent.linear.backend import namespace, quiet, to_numpy
from splitfit_agent.linear.losses import built_in_loss, own_loss
from splitfit_agent.linear.losses.kinds import KinkedLoss, Loss
from splitfit_agent.methods.private.noise import UNIT, Integers
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Array, Arrays, digest
from splitfit_core.errors import SplitfitError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.public_columns import PublicColumns
from splitfit_core.numerics.symmetric import to_triangle, triangle_length

_FACTOR = math.isqrt(UNIT)
"""A term is the product of two factors, neither longer than this."""
_Z_LENGTH = 2**52 // _FACTOR
# Far more than the error of a computed length, which is under 2⁻⁴⁰ at the most columns.
_SHORT = 1 - 2.0**-30
# Products of a few of these stay finite, so no row can overflow, or make a sum fail.
_LARGEST = 1e35
# Few enough rows that their sum is exact in floats, and that a loss's threads get even shares.
_BLOCK = 2048


@dataclass(frozen=True)
class _Rows:
    """Each standardised row a, the intercept's entry first, as a length and a direction."""

    lengths: Array
    directions: Array
    """a·_FACTOR / ‖a‖, rounded towards zero."""
    y: Array
    loss: Loss


def moments(workspace: Workspace, _: Arrays) -> Integers:
    """A count, and u and 2u² − 1 for each column u, mapped from its range to [−1, 1]."""
    public, rows = PublicColumns.behind(workspace.spec, workspace.coding), workspace.rows()
    assert isinstance(rows.x, np.ndarray)
    total = np.zeros(1 + 2 * len(public.low), object)
    for block in _blocks(len(rows.y)):
        row = np.column_stack([rows.x[block], rows.y[block]])
        u = ((row - public.middle) / public.half).clip(-1, 1)
        terms = np.column_stack([np.full(len(u), public.count_weight), u, 2 * u * u - 1])
        total += _integers(np.trunc(terms * (UNIT * _SHORT / public.moments_length)).sum(0))
    return total


def gram(workspace: Workspace, inputs: Arrays) -> Integers:
    """aaᵀ for each row a, over the clip or the row's own length if that is more, squared."""
    rows = _standardised(workspace, inputs)
    shrunk = np.minimum(rows.lengths / inputs["clip"], 1.0)
    total = np.zeros(triangle_length(rows.directions.shape[1]), object)
    for block in _blocks(len(shrunk)):
        b = np.trunc(rows.directions[block] * shrunk[block, None])
        # A triangle with its off-diagonal times √2 is exactly as long as the whole matrix.
        products = np.trunc(b * (np.sqrt(2) * _SHORT)).T @ b
        np.fill_diagonal(products, (b * b).sum(0))
        total += _integers(to_triangle(products))
    return total


def gradient(workspace: Workspace, inputs: Arrays) -> Integers:
    """Each row's gradient at z, over the clip or its own length if that is more."""
    rows = _standardised(workspace, inputs)
    z_step = max(float(np.linalg.norm(inputs["z"])), 1 / _LARGEST) / _Z_LENGTH
    e = rows.directions @ np.trunc(inputs["z"] / z_step) * (z_step / _FACTOR) * rows.lengths
    total = np.zeros(rows.directions.shape[1], object)
    for block in _blocks(len(e)):
        slopes = _slopes(rows.loss, e[block], rows.y[block])
        with np.errstate(over="ignore", invalid="ignore"):
            shares = np.nan_to_num(slopes * rows.lengths[block] / inputs["clip"]).clip(-1, 1)
        total += _integers(np.rint(shares * _FACTOR) @ rows.directions[block])
    return total


SUMS: dict[str, Callable[[Workspace, Arrays], Integers]] = {
    "noisy_moments": moments,
    "noisy_gram": gram,
    "noisy_gradient": gradient,
}


@quiet
def _slopes(loss: Loss, predictors: Array, targets: Array) -> Array:
    # Padded, since vector code may round the last few entries of a ragged vector differently.
    padding = 0, _BLOCK - len(targets)
    e, y = (np.pad(each, padding, "edge") for each in (predictors, targets))
    if isinstance(loss, KinkedLoss):
        least, greatest = loss.domain(y)
        slopes = namespace(e).where(e > loss.kink(y), greatest, least)
    else:
        slopes = loss.slope(e, y)
    return to_numpy(slopes)[: len(targets)]


def _standardised(workspace: Workspace, inputs: Arrays) -> _Rows:
    in_range = all((np.abs(array) <= _LARGEST).all() for array in inputs.values())
    if not in_range or not inputs["clip"] >= 1 / _LARGEST:
        raise SplitfitError("the request holds a number that is out of range.")
    centres, factors, target_centre = (inputs[n] for n in ("centres", "factors", "target_centre"))
    key = digest(centres, factors, target_centre)
    if workspace.cache.get("coordinates") != key:
        spec, chosen = workspace.spec, workspace.rows()
        assert isinstance(chosen.x, np.ndarray)
        a = np.full((len(chosen.y), 1 + len(centres)), float(spec.intercept), order="F")
        np.subtract(chosen.x, centres, out=a[:, 1:])
        del chosen.x  # So that a site holds its matrix once.
        a[:, 1:] *= factors
        # Column by column, so that each row's squares are added in the same order.
        lengths = np.sqrt(sum(column * column for column in a.T)).clip(min=1 / _LARGEST)
        a *= (_FACTOR * _SHORT / lengths)[:, None]
        # Not `loss_of`, which looks at every row's target.
        loss = built_in_loss(spec) if LOSSES[spec.loss].own is None else own_loss(spec)
        rows = _Rows(lengths, np.trunc(a, out=a), chosen.y - target_centre, loss)
        workspace.cache |= {"coordinates": key, "rows": rows}
    cached: _Rows = workspace.cache["rows"]
    return cached


def _blocks(rows: int) -> Iterator[slice]:
    return (slice(first, first + _BLOCK) for first in range(0, rows, _BLOCK))


def _integers(whole: Array) -> Integers:
    return whole.astype(np.int64).astype(object)
