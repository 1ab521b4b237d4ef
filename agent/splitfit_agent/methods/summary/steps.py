"""A site's half of `splitfit describe`: the columns that it may show, and sums over each."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from splitfit_agent.disclosure.cells import sent_counts, sent_spreads, spread
from splitfit_agent.files.header import has_numbers
from splitfit_agent.files.raw_table import numbered
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.setup.description import disclosable_levels, feature_labels
from splitfit_agent.setup.rows import choose_rows
from splitfit_agent.tables.column import Mask
from splitfit_agent.tables.model_frame import positions
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.coding import Description, Feature
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.rounds import Request
from splitfit_core.job.spec import FitSpec

# Describing must not import torch, as the gRPC engine does it in the coordinator's process.
if TYPE_CHECKING:
    from splitfit_agent.setup.workspace import Workspace


def describe(table: Table, spec: FitSpec, policy: Policy) -> Description:
    if policy.columns is not None:
        table = table.only(policy.columns)
    table = table.with_levels(spec.categorical)
    choose_rows(table, spec, (), policy, has_target=False)
    # No target is sought here, so nothing else would stop a first row from leaving as names.
    listed = spec.features or policy.columns or list(table.names) == numbered(table.width)
    if not listed and has_numbers(table.names):
        raise InputError(
            "its header holds numbers, and may be a row; read the file with --no-header, or list "
            "the columns with --features."
        )
    features, unusable = [], []
    for name in dict.fromkeys(spec.features or table.names):
        if name and name not in spec.drop and table.find(name):
            try:
                features.append(_feature(table, spec, name, policy))
            except InputError:
                unusable.append(name)
    declared = tuple(each.name for each in features if table.column(each.name).is_levels)
    return Description(
        tuple(features),
        dropped=tuple(unusable),
        categorical=declared,
        min_level_rows=policy.min_level_rows,
    )


def describe_alone(table: Table, spec: FitSpec, policy: Policy) -> Description:
    return describe(table, spec, replace(policy, allow_locally_rare=False))


def _feature(table: Table, spec: FitSpec, name: str, policy: Policy) -> Feature:
    column = table.column(name)
    rows = choose_rows(table, spec, [name], policy, has_target=False)
    labels = feature_labels(column, rows.kept, name in spec.categorical)
    alone, limit = not policy.allow_locally_rare, policy.min_level_rows
    if labels is None:
        if alone and is_rare(column.numbers()[rows.kept], limit):
            raise PolicyError.of("allow_locally_rare", f'"{name}" has rare values')
        return Feature(name)
    if not (levels := disclosable_levels(table, column, labels, policy)):
        raise InputError(f'its policy lets it name no level of column "{name}".')
    if alone and 0 < (~labels.is_in(levels)).sum() < limit:
        raise PolicyError.of("allow_locally_rare", f'"{name}" has rare levels')
    return Feature(name, levels)


def count_cells(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """Before any sum of a column of numbers is opened."""
    clearance = request.query.coding.clearance
    if clearance is None:
        raise SplitfitError("it was asked to count cells, and given no limit.")
    limit = clearance.limit
    columns = [x for feature, _, x in columns_of(workspace, request) if not feature.levels]
    shapes = {field.name: field.shape for field in request.query.reply.fields}
    tests = shapes["spreads"][1] // 2
    return {}, {
        "spreads": sent_spreads([spread(x, limit) for x in columns], limit, tests),
        "third_values": sent_counts([rows_beyond_two_values(x) for x in columns], limit),
    }


def answer(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    from splitfit_agent.setup.moments import exact_moments, withheld_moments

    policy, clearance = workspace.policy, request.query.coding.clearance
    limit = policy.min_level_rows
    pooled = clearance is not None and clearance.limit >= limit and policy.allow_locally_rare
    values, moments = [], []
    counts: list[int] = []
    for feature, _, x in columns_of(workspace, request):
        values.append(len(x))
        if feature.levels:
            rows = np.bincount(x[~np.isnan(x)].astype(int), minlength=len(feature.levels))
            counts.extend(rows if pooled else np.where(rows >= limit, rows, 0))
        elif workspace.limits_cells and not pooled and is_rare(x, limit):
            moments.append(withheld_moments())
        else:
            names = [f'column "{feature.name}"']
            moments.append(exact_moments(np.ones(len(x)), x[:, None], names)[0])
    sums, squares = np.array(moments, object).reshape(-1, 2).T
    reply = {"values": np.array(values), "counts": np.array(counts)}
    if workspace.selected is not None:
        reply["filtered_out"] = np.array(np.count_nonzero(~workspace.selected))
    return {}, {**reply, "rows": np.array(len(workspace.table)), "sums": sums, "squares": squares}


def columns_of(workspace: "Workspace", request: Request) -> Iterator[tuple[Feature, Mask, Array]]:
    """Each with the rows that have a value: a number, or a level's place, NaN for any other."""
    table, policy = workspace.table, workspace.policy
    offered = describe(table, request.spec, policy).features
    own = {table.find(feature.name): feature for feature in offered}
    for feature in request.query.coding.features:
        mine = own.get(table.find(feature.name))
        if mine is None or bool(mine.levels) != bool(feature.levels):
            raise InputError(f'it did not offer column "{feature.name}" in that form.')
        column = table.column(feature.name)
        kept = choose_rows(table, request.spec, [feature.name], policy, has_target=False).kept
        x = positions(column, feature.levels, fitting=True) if feature.levels else column.numbers()
        yield feature, kept, x[kept]


def is_rare(x: Array, limit: int) -> bool:
    return limit > 1 and (spread(x, limit).is_rare(limit) or 0 < rows_beyond_two_values(x) < limit)


def rows_beyond_two_values(x: Array) -> int:
    """Beside two known values, such as 0 and 1, a mean and a deviation solve for a third."""
    _, counts = np.unique(x, return_counts=True)
    return int(np.sort(counts)[:-2].sum())
