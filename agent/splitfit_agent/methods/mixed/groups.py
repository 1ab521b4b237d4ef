"""A site's rows, sorted into groups. No group's name or intercept leaves the site."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.disclosure.cells import rows_in_cells
from splitfit_agent.policy import PolicyError
from splitfit_agent.setup.rows import Rows
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.groups import counted_sizes, exposure

Numbers = NDArray[np.intp]

# The sums over fewer groups than this are close to the site's own.
_FEWEST_WITHOUT_SITE_EFFECTS = 10
# Whole groups are taken about this many rows at a time, so that temporaries stay in cache.
_BLOCK_ROWS = 2**13


@dataclass(frozen=True)
class Groups:
    """The last axis of an array runs over the rows, or over the groups."""

    x: Array
    y: Array
    trials: Array
    offset: Array
    sizes: Numbers

    @cached_property
    def _starts(self) -> Numbers:
        return np.cumsum(self.sizes) - self.sizes

    def sums(self, of_rows: Array) -> Array:
        return np.add.reduceat(of_rows, self._starts, axis=-1)

    def to_rows(self, of_groups: Array) -> Array:
        return np.repeat(of_groups, self.sizes, axis=-1)

    def blocks(self) -> Iterator["Groups"]:
        _, firsts = np.unique(self._starts // _BLOCK_ROWS, return_index=True)
        for first, end in pairwise([*firsts, len(self.sizes)]):
            sizes, start = self.sizes[first:end], self._starts[first]
            at = slice(start, start + sizes.sum())
            yield Groups(self.x[:, at], self.y[at], self.trials[at], self.offset[at], sizes)


def grouped(workspace: Workspace, arrays: Arrays) -> Groups:
    """In the request's coordinates: its `basis` combines the intercept and the scaled columns."""
    names = ("target_centre", "centres", "factors", "basis")
    key = np.hstack([arrays[name].ravel() for name in names if name in arrays])
    if not np.array_equal(key, workspace.cache.get("coordinates", ())):
        # The old design is as large as the new.
        workspace.cache.pop("groups", None)
        workspace.cache |= {"groups": _sorted(workspace, arrays), "coordinates": key}
    groups: Groups = workspace.cache["groups"]
    return groups


def cells(workspace: Workspace, limit: int) -> list[int]:
    """What `exposure` takes. A row of no weight to speak of hides nobody."""
    rows = workspace.rows()
    numbers = _numbers(rows, workspace)
    sizes = np.bincount(numbers)
    counted = rows_in_cells(numbers, len(sizes), rows.weights)
    by_size = (counted[sizes == size].sum() for size in counted_sizes(workspace.spec.loss, limit))
    return [int(counted[sizes > 1].sum()), *map(int, by_size)]


def _sorted(workspace: Workspace, arrays: Arrays) -> Groups:
    rows = workspace.rows_scaled_by(arrays["factors"])
    numbers = _numbers(rows, workspace)
    sizes, order = np.bincount(numbers), np.argsort(numbers, kind="stable")
    _check_policy(workspace, len(sizes))
    own = rows.x if isinstance(rows.x, np.ndarray) else rows.x.toarray()
    x = np.empty((1 + own.shape[1], len(order)))
    x[0] = workspace.spec.intercept
    np.take(own.T, order, axis=1, out=x[1:], mode="clip")
    x[1:] -= arrays["centres"][:, None]
    x[1:] *= arrays["factors"][:, None]
    return Groups(
        arrays["basis"].T @ x if "basis" in arrays else x,
        rows.y[order] - arrays["target_centre"],
        rows.weights[order],
        np.zeros(len(order)) if rows.offset is None else rows.offset[order],
        sizes,
    )


def _numbers(rows: Rows, workspace: Workspace) -> Numbers:
    """Names match as they are written, so that 007 and 7, or two long IDs, stay apart."""
    if not (column := workspace.spec.grouped_by):
        return np.zeros(len(rows.y), np.intp)
    names = rows.frame.table.with_levels([column]).column(column).labels()
    return names.filter(rows.kept).rank("dense").to_numpy().astype(np.intp) - 1


def _check_policy(workspace: Workspace, groups: int) -> None:
    """The site judges its own small groups, unless the pool's counts are judged."""
    policy, clearance = workspace.policy, workspace.coding.clearance
    if groups < _FEWEST_WITHOUT_SITE_EFFECTS and not policy.allow_site_effects:
        raise PolicyError.of(
            "allow_site_effects",
            f"a random intercept with under {_FEWEST_WITHOUT_SITE_EFFECTS} groups at this site "
            "could show the site's means",
        )
    limit = policy.min_level_rows
    pooled = clearance is not None and clearance.limit >= limit
    if limit <= 1 or (pooled and policy.allow_locally_rare):
        return
    if reason := exposure(workspace.spec.random_intercept, cells(workspace, limit), limit):
        raise PolicyError.of("allow_locally_rare" if pooled else "min_level_rows", reason)
