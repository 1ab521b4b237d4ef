"""A site's half of `splitfit describe --by`.

It answers yes or no about its cells, and then sums only those that the coordinator has cleared. So
no small count is ever opened, not even as a sum over sites.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.disclosure.cells import sent_counts
from splitfit_agent.methods.summary.steps import columns_of, is_rare, rows_beyond_two_values
from splitfit_agent.policy import PolicyError
from splitfit_core.arrays import Array, Arrays
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Request

if TYPE_CHECKING:
    from splitfit_agent.setup.workspace import Workspace


class _Column(NamedTuple):
    name: str
    counts: NDArray[np.intp]
    """By place and group. The places are the levels and any other, or else 0, 1 and any other."""
    numbers: list[Array]
    """Each group's, in order. A column of levels has none."""

    @property
    def is_flag(self) -> bool:
        return bool(self.numbers) and not self.counts[-1].any()

    def has_small_cell(self, limit: int) -> bool:
        counted = self.counts if self.is_flag or not self.numbers else self.counts.sum(axis=0)
        small = bool(((counted > 0) & (counted < limit)).any())
        return small or any(is_rare(x, limit) for x in self.numbers)


def judge_cells(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    columns, limit = _grouped(workspace, request), _limit(workspace, request)
    shapes = {field.name: field.shape for field in request.query.reply.fields}
    groups = shapes["present"][1]

    def varied(column: _Column) -> list[bool]:
        found = [rows_beyond_two_values(x) >= limit or len(x) >= limit == 1 for x in column.numbers]
        return found or [False] * groups

    answers: dict[str, list[object]] = {
        "enough": [row >= limit for each in columns for row in each.counts],
        "present": [each.counts.any(axis=0) for each in columns],
        "varied": [varied(each) for each in columns],
        "not_flags": [not each.is_flag for each in columns],
        "not_whole": [any((x % 1).any() for x in each.numbers) for each in columns],
        "objections": [_objects(workspace, each) for each in columns],
    }
    return {}, {name: _yes_or_no(found).reshape(shapes[name]) for name, found in answers.items()}


def find_gaps(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """For each column, whether any of the cells that are asked about has a row."""
    columns = _grouped(workspace, request)
    ends = np.cumsum([len(each.counts) for each in columns])[:-1]
    asked = zip(columns, np.split(request.query.arrays["cells"], ends), strict=True)
    return {}, {"occupied": _yes_or_no([each.counts[cells > 0].any() for each, cells in asked])}


def sum_cells(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    from splitfit_agent.setup.moments import exact_moments

    columns, arrays = _grouped(workspace, request), request.query.arrays
    cells, opened = arrays["cells"] > 0, arrays["opened"] > 0
    moments = np.full((2, *opened.shape), 0.0, object)
    for place, column in enumerate(columns):
        if opened[place].any() and _objects(workspace, column):
            raise PolicyError.of("allow_locally_rare", f'"{column.name}" has a small cell')
        for group, x in enumerate(column.numbers):
            if len(x) and arrays["summed"][place, group]:
                names = [f'column "{column.name}"']
                moments[:, place, group] = exact_moments(np.ones(len(x)), x[:, None], names)[0]
    counts = np.reshape([row for each in columns for row in each.counts], cells.shape)
    values = np.reshape([each.counts.sum(axis=0) for each in columns], opened.shape)
    reply = {"counts": counts * cells, "values": values * opened}
    return {}, {**reply, "sums": moments[0], "squares": moments[1]}


def count_below(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """The edges run over columns and groups, of which the last is all rows."""
    edges = request.query.arrays["edges"]
    below = np.zeros(edges.shape)
    for place, column in enumerate(_grouped(workspace, request)):
        for group, x in enumerate(column.numbers):
            below[place, group] = np.searchsorted(x, edges[place, group])
            below[place, -1] += np.searchsorted(x, edges[place, -1])
    return {}, {"below": below}


def _yes_or_no(answers: list[object]) -> Array:
    """The sum shows whether any site said yes."""
    return sent_counts(np.array(answers, int), 1)


def _limit(workspace: "Workspace", request: Request) -> int:
    clearance = request.query.coding.clearance
    return max(workspace.policy.min_level_rows, clearance.limit if clearance else 1)


def _objects(workspace: "Workspace", column: _Column) -> bool:
    policy = workspace.policy
    return not policy.allow_locally_rare and column.has_small_cell(policy.min_level_rows)


def _grouped(workspace: "Workspace", request: Request) -> list[_Column]:
    group_of, others = (request.query.arrays[name].astype(int) for name in ("group_of", "others"))
    key = group_of.tolist(), others.tolist()
    if workspace.cache.get("grouping") != key:
        workspace.cache |= {"grouping": key, "groups": _group(workspace, request, group_of, others)}
    columns: list[_Column] = workspace.cache["groups"]
    return columns


def _group(
    workspace: "Workspace", request: Request, group_of: NDArray[np.intp], others: NDArray[np.intp]
) -> list[_Column]:
    table, read = workspace.table, columns_of(workspace, request)
    by, named, x = next(read)
    if not request.spec.by or table.find(by.name) != table.find(request.spec.by):
        raise SplitfitError("it was asked for groups that are not those of the job's --by.")
    group, groups = np.full(len(table), group_of[-1]), group_of.max() + 1
    group[named] = group_of[np.nan_to_num(x, nan=len(by.levels)).astype(int)]
    columns = []
    for (feature, kept, x), other in zip(read, others, strict=True):
        own, numbers = group[kept], []
        if feature.levels:
            places = np.nan_to_num(x, nan=other).astype(int)
        else:
            places = np.select([x == 0, x == 1], [0, 1], 2)
            numbers = [np.sort(x[own == each]) for each in range(groups)]
        counts = np.bincount(places * groups + own, None, ((len(feature.levels) or 2) + 1) * groups)
        columns.append(_Column(feature.name, counts.reshape(-1, groups), numbers))
    return columns
