"""What a site says of its columns when a job opens, as far as its policy allows."""

import polars as pl
from msgspec.structs import replace

from splitfit_agent.disclosure.identifiers import looks_like_ids
from splitfit_agent.linear.losses import require_library
from splitfit_agent.policy import ONE_OWNER, Policy
from splitfit_agent.setup.formulas import variables
from splitfit_agent.setup.rows import choose_rows
from splitfit_agent.tables import sparse_columns
from splitfit_agent.tables.column import Column, Mask
from splitfit_agent.tables.events import event_labels
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.table import Table
from splitfit_agent.tables.target import class_labels, holds_shares, response
from splitfit_core.columns import coding
from splitfit_core.columns.coding import Description, Feature, folded, in_order, quoted
from splitfit_core.columns.formulas import SITE
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.public_columns import PublicColumns
from splitfit_core.job.shares import HINT
from splitfit_core.job.spec import FitSpec

# A few rows may all differ by chance. This many, nearly all different, are names or IDs.
_FEWEST_IDS = 20
_SHARE_OF_IDS = 0.9


def describe(table: Table, spec: FitSpec, policy: Policy = ONE_OWNER) -> Description:
    require_library(spec)
    if spec.privacy is not None:
        return _describe_header(table, spec, policy)
    if policy.columns is not None:
        table = table.only((*policy.columns, *variables.added_names(spec)))
        allowed = set(map(folded, policy.columns))
        spec = replace(spec, drop=tuple(name for name in spec.drop if folded(name) in allowed))
    table = table.spelled_as(spec.named_columns).with_levels(spec.categorical)
    if isinstance(table, SparseTable):
        features, numbered = sparse_columns.offered(table, spec)
        of_labels = describe(table.labels, replace(spec, features=(), drop=()), policy)
        exempt = policy.min_level_rows > 1 and policy.allow_rare_sparse_columns
        return replace(of_labels, features=features, numbered=numbered, rare_columns=exempt)
    target = table.column(spec.target)
    columns = [table.column(name) for name in _feature_names(table, spec)]
    needed = [column.name for column in columns if not _is_filled(column, spec)]
    complete = choose_rows(table, spec, needed, policy).kept
    classes: tuple[str, ...] = ()
    shares = holds_shares(target, spec)
    if spec.event:
        classes = _event_values(table, spec, policy)
    elif LOSSES[spec.loss].target in ("binary", "classes") and not shares:
        classes = disclosable_levels(table, target, _classes(target, complete, spec), policy)
    else:
        response(target, spec)
    labels = {
        column.name: feature_labels(column, complete, column.name in spec.categorical)
        for column in columns
    }
    named = {
        column.name: _feature_levels(table, column, held, spec, policy)
        for column in columns
        if (held := labels[column.name]) is not None
    }
    declared = (each.name for each in (target, *columns) if each.is_levels and not each.is_by_value)
    return Description(
        tuple(Feature(name, named.get(name, ())) for name in labels),
        classes,
        unnamed=tuple(name for name, levels in named.items() if not levels),
        withholds=policy.min_level_rows > 1 or policy.max_levels is not None,
        curvature=policy.allow_curvature,
        categorical=tuple(declared),
        shares=shares,
        min_level_rows=policy.min_level_rows,
    )


def _describe_header(table: Table, spec: FitSpec, policy: Policy) -> Description:
    """Under differential privacy nothing that is said, or refused, may depend on a row."""
    assert spec.privacy is not None
    public = PublicColumns(spec)
    policy.check_columns(public.coding)
    for name in public.names:
        try:
            table.column(name)
        except InputError as error:
            if table.find(name) is not None:
                raise
            advice = "Under --epsilon and a policy, a title of several cells needs --skip."
            raise InputError(f"{error} {advice}", shareable=f"{error.shareable} {advice}") from None
    limit = policy.most_honest
    return Description((), max_honest=limit if limit < spec.privacy.honest else None)


def _feature_names(table: Table, spec: FitSpec) -> list[str]:
    for flag, listed in (("--drop", spec.drop), ("--categorical", spec.categorical)):
        # The empty name stands for any nameless columns, of which there may be none.
        for name in filter(None, listed):
            table.require(name, flag)
    unused = {*spec.roles, *spec.drop}
    names = [name for name in dict.fromkeys(spec.features or table.names) if name not in unused]
    if spec.formula is not None:
        names = variables.feature_names(table, spec)
    elif spec.site_effects:
        names = [*(name for name in names if name != SITE), SITE]
    if "" in names:
        raise InputError('a column has no name; give it one, or leave it out with --drop "".')
    if garbled := [name for name in names if "\N{REPLACEMENT CHARACTER}" in name]:
        raise InputError(f"the name {quoted(garbled[:1])} is not UTF-8; give the --encoding.")
    return names


def _is_filled(column: Column, spec: FitSpec) -> bool:
    return spec.missing == "mean" and not _is_categorical(column, spec) and column.holds_numbers()


def _is_categorical(column: Column, spec: FitSpec) -> bool:
    return column.is_levels or column.name in spec.categorical


def feature_labels(column: Column, complete: Mask, categorical: bool) -> pl.Series | None:
    """Each complete row's level, or None for a column of numbers."""
    categorical = categorical or column.is_levels
    if not categorical:
        if column.all_finite:
            return None
        column.refuse_dates()
        if column.holds_numbers():
            column.numbers(may_be_levels=True)
            return None
    labels = column.labels().filter(pl.Series(complete))
    count = labels.n_unique()
    if count > coding.MOST_LEVELS:
        raise InputError(
            f'column "{column.name}" has more than the {coding.MOST_LEVELS:,} levels that a '
            "column may have; leave it out with --drop."
        )
    nearly_all = count >= max(_FEWEST_IDS, _SHARE_OF_IDS * len(labels))
    if (nearly_all or count > coding.MOST_LEVELS_UNASKED) and not categorical:
        raise InputError(
            f'column "{column.name}" has so many different values that it looks like IDs or free '
            "text; leave it out with --drop, or name it in --categorical."
        )
    return labels


def _feature_levels(
    table: Table, column: Column, labels: pl.Series, spec: FitSpec, policy: Policy
) -> tuple[str, ...]:
    """factor(id) may name no level that the column itself may not."""
    if added := variables.added_names(spec):
        whole, table = table.unfiltered, table.only(set(table.names).difference(added))
        table.unfiltered = whole
    sources = variables.as_sources(column, spec)
    return min((disclosable_levels(table, each, labels, policy) for each in sources), key=len)


def disclosable_levels(
    table: Table, column: Column, labels: pl.Series, policy: Policy
) -> tuple[str, ...]:
    if policy.max_levels is not None:
        # A filter could cut a column of IDs down to so few that they pass for levels.
        if (whole := table.unfiltered) is not None and whole.find(column.name) is not None:
            uncut = whole.column(column.name)
            if not disclosable_levels(whole, uncut, uncut.labels().drop_nulls(), policy):
                return ()
        if max(labels.n_unique(), column.cells.drop_nulls().n_unique()) > policy.max_levels:
            return ()
        vouched_for = folded(column.name) in map(folded, policy.categories)
        if not vouched_for and looks_like_ids(table, column, labels):
            return ()
    counts = labels.rename("level").value_counts()
    return in_order(counts.filter(counts["count"] >= policy.min_level_rows)["level"])


def _event_values(table: Table, spec: FitSpec, policy: Policy) -> tuple[str, ...]:
    """In all the file's rows: a filter may leave only 1s, which would then pass for events."""
    whole = table.unfiltered
    if whole is None or whole.find(spec.event) is None:
        whole = table
    column = whole.column(spec.event)
    labels = event_labels(column, spec).drop_nulls()
    if labels.n_unique() > coding.MOST_LEVELS_UNASKED:
        raise InputError(f'"{spec.event}" has far too many different values for an event column.')
    return disclosable_levels(whole, column, labels, policy)


def _classes(target: Column, complete: Mask, spec: FitSpec) -> pl.Series:
    # Under --positive a stray word would otherwise pass for a negative class.
    if not _is_categorical(target, spec) and target.holds_numbers():
        target.numbers(may_be_levels=True)
    classes = class_labels(target, spec).filter(pl.Series(complete))
    if classes.n_unique() > (coding.MOST_LEVELS if spec.positive else coding.MOST_LEVELS_UNASKED):
        raise InputError(
            f'the target "{target.name}" has far more classes than the {spec.loss} loss can '
            f"take; choose another --loss, or list the positive classes with --positive. {HINT}"
        )
    return classes
