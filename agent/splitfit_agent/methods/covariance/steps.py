"""A site's half of a covariance job: its columns, and the sums of their products."""

from typing import TYPE_CHECKING

from msgspec.structs import replace

from splitfit_agent.linear.backend import to_numpy
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.setup import description
from splitfit_agent.setup.rows import choose_rows
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding, Description, Feature, quoted
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.numerics.symmetric import to_triangle

# Describing must not import torch, as the gRPC engine does it in the coordinator's process.
if TYPE_CHECKING:
    from splitfit_agent.setup.workspace import Workspace

MOST_COLUMNS = 3_000
"""The coordinator holds about 25 matrices of this order, and decomposes one an iteration."""


def describe(table: Table, spec: FitSpec, policy: Policy) -> Description:
    first, *others = _numeric_columns(table, spec, policy)
    described = description.describe(table, _regression(spec, first, *others), policy)
    return replace(described, features=(Feature(first), *described.features))


def describe_alone(table: Table, spec: FitSpec, policy: Policy) -> Description:
    """The first release would take a withheld column for a constant, and refuse it as one."""
    described = describe(table, spec, policy)
    coding = Coding(described.features)
    if rare := choose_rows(table, as_regression(spec, coding), coding, policy).withheld.own:
        names = quoted(coding.columns[place] for place in rare)
        raise PolicyError.of(
            "min_level_rows",
            f"too few rows differ from the rest in {names}; leave it out with --drop, or upgrade "
            "the coordinator, which then does so",
        )
    return described


def as_regression(spec: FitSpec, coding: Coding) -> FitSpec:
    """A fit with the job's rows, so that they are coded, counted and scaled as any fit's are."""
    if not coding.features:
        raise InputError("a covariance needs two columns or more.")
    return _regression(spec, coding.features[0].name)


def answer(workspace: "Workspace", request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    problem = workspace.problem(request.query.arrays)
    gram = problem.design.gram(problem.weights)
    return {}, {"gram": to_triangle(to_numpy(gram))}


def _regression(spec: FitSpec, target: str, *features: str) -> FitSpec:
    return FitSpec(target=target, features=features, drop=spec.drop)


def _numeric_columns(table: Table, spec: FitSpec, policy: Policy) -> list[str]:
    if policy.columns is not None:
        table = table.only(policy.columns)
    names = [name for name in dict.fromkeys(spec.features or table.names) if name not in spec.drop]
    if "" in names:
        raise InputError('a column has no name; give it one, or leave it out with --drop "".')
    if len(names) > MOST_COLUMNS:
        raise InputError(
            f"a covariance may have {MOST_COLUMNS:,} columns, and this one would have "
            f"{len(names):,}; choose some with --features."
        )
    columns = [table.column(name) for name in names]
    if text := [each.name for each in columns if each.is_levels or not each.holds_numbers()]:
        raise InputError(
            f"a covariance needs numbers, and there is text in {quoted(text)}; "
            "leave it out with --drop."
        )
    if len(names) < 2:
        raise InputError(f"a covariance needs two columns or more, and has {len(names)}.")
    for column in columns:
        # Here a stray word is refused without the advice to use --categorical.
        column.numbers()
    return names
