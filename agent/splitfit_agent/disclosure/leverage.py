"""A row's leverage: its share of the design in the direction where it stands out most.

At 1, some combination of the columns is that row alone, and a fit shows the row's target. More rows
can only lower a leverage, so a site's own rows give a bound on the pooled one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from splitfit_agent.tables.column import Mask
from splitfit_agent.tables.sparse_table import Matrix
from splitfit_core.arrays import Array
from splitfit_core.columns.guarding import MOST_LEVERAGE

_BLOCK_ROWS = 4096
# A direction this far below the largest is the rounding of columns that repeat one another.
_ROUNDING = 1e-14
# A Gram matrix keeps half of the digits that its rows had.
_ROUNDING_OF_PRODUCTS = 1e-12
_MOST_PEELINGS = 10


@dataclass(frozen=True)
class Design:
    """Its columns are a constant, `x` and `more`."""

    x: Array | Matrix
    more: Array
    weights: Array

    def blocks(self, weights: Array, centres: Array | float = 0.0) -> Iterator[Array]:
        """Each row times the root of its weight."""
        for start in range(0, len(weights), _BLOCK_ROWS):
            at = slice(start, start + _BLOCK_ROWS)
            x = self.x[at] if isinstance(self.x, np.ndarray) else self.x[at].toarray()
            block = np.column_stack([np.ones(len(x)), x, self.more[at]]) - centres
            yield block * np.sqrt(weights[at, None])

    @property
    def width(self) -> int:
        return int(1 + self.x.shape[1] + self.more.shape[1])


def leverages(design: Design, shares: Array | float = 1.0, pooled: Array | None = None) -> Array:
    """Each row's, against these `shares` of the rows' weights and a `pooled` Gram matrix.

    That has the pool's weight and means in its first row, and products about the means in the rest.
    """
    weights, centres = design.weights * shares, np.zeros(design.width)
    root, sizes = np.zeros((0, design.width)), np.zeros(design.width)
    # A column is scaled by its size about zero, which is the scale of its rounding.
    for block in design.blocks(weights):
        sizes = np.hypot(sizes, _lengths(block))
    if pooled is not None:
        centres[1:], root = pooled[0, 1:], _root(pooled)
        sizes = np.hypot(sizes, np.hypot(_lengths(root), np.sqrt(pooled[0, 0]) * centres))
    sizes[sizes == 0] = 1.0
    root = root / sizes
    for block in design.blocks(weights, centres):
        root = np.asarray(np.linalg.qr(np.vstack([root, block / sizes]), mode="r"))
    # A row that is not among them may lie in a direction that none of them has.
    _, spreads, directions = np.linalg.svd(root)
    spreads = np.pad(spreads, (0, design.width - len(spreads)))
    whitening = directions.T / np.hypot(spreads, _ROUNDING * max(spreads.max(initial=0), 1.0))
    blocks = design.blocks(design.weights, centres)
    with np.errstate(over="ignore", invalid="ignore"):
        found = [np.square(block / sizes @ whitening).sum(axis=1) for block in blocks]
    return np.concatenate([[], *found])


def ordinary_rows(design: Design, high: Mask) -> Mask:
    """Rows of which none stands out from the others, once those that are `high` are gone."""
    left = np.ones(len(high), bool)
    for _ in range(_MOST_PEELINGS):
        if not high.any():
            return left
        left &= ~high
        high = left & (leverages(design, left.astype(float)) > MOST_LEVERAGE)
    return np.zeros_like(left)


def _lengths(block: Array) -> Array:
    """Of its columns, even where their squares would overflow."""
    peaks = np.abs(block).max(axis=0, initial=np.finfo(float).tiny)
    return np.asarray(peaks * np.linalg.norm(block / peaks, axis=0))


def _root(pooled: Array) -> Array:
    """Rows whose Gram matrix is at most that one, about its means."""
    gram = pooled.copy()
    gram[0, 1:] = gram[1:, 0] = 0.0
    sizes = np.sqrt(np.diag(gram).clip(0))
    scales = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    values, vectors = np.linalg.eigh(gram * scales * scales[:, None])
    sure = values > _ROUNDING_OF_PRODUCTS * values.max()
    return np.asarray((vectors[:, sure] * np.sqrt(values[sure])).T * sizes)
