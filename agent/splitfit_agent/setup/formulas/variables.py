"""What a formula computes, as further columns of a table, under the names that R gives them.

The rest of a job then reads `log(income)` or `site` as it would a file's column.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from splitfit_agent.tables.column import Column, Mask
from splitfit_agent.tables.expressions import evaluate
from splitfit_agent.tables.row_numbers import place_of
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.table import Table
from splitfit_agent.tables.written import Written
from splitfit_core.arrays import Array
from splitfit_core.columns import formulas
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.formulas import SITE
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.spec import FitSpec
from splitfit_core.language.expression import Expression
from splitfit_core.language.formula import Variable


def added_names(spec: FitSpec) -> list[str]:
    """Those that a job may use though they are no file's."""
    names, formula = [*formulas.computed(spec.formula), *[SITE] * spec.site_effects], spec.formula
    if formula is not None:
        names += [formula.target] * (formula.response.column is None)
        names += [formula.offset] * bool(formula.offsets)
    return names


def feature_names(table: Table, spec: FitSpec) -> list[str]:
    """The variables in the formula's terms. The file's own come first, in its order."""
    assert spec.formula is not None
    others = {*spec.roles, *spec.drop, *added_names(spec)}
    dot = [name for name in dict.fromkeys(table.names) if name not in others]
    terms = formulas.term_names(spec.formula, dot, site_effects=spec.site_effects)
    used = dict.fromkeys(name for term in terms for name in term)
    return list(dict.fromkeys([*(name for name in dot if name in used), *used]))


def for_fitting(table: Table, spec: FitSpec, site: str) -> Table:
    """A variable must be finite in every row that has all its values."""
    if spec.formula is None and not spec.site_effects:
        return table
    if spec.site_effects:
        _refuse_another_site_column(table, spec)
        table = with_site(table, site)
    if spec.formula is None:
        return table
    for name in spec.formula.columns:
        table.require(name, "--formula")
    if taken := set(table.names).intersection(added_names(spec)) - {SITE}:
        raise InputError(f'"{min(taken)}" is both a column and a part of the formula; rename it.')
    names = dict.fromkeys([*spec.roles, *feature_names(table, spec)])
    table, undefined = with_variables(table, spec, names)
    left_out = np.zeros(len(table), bool)
    for name in names if undefined and spec.missing == "drop" else ():
        left_out |= table.column(name).missing & ~undefined.get(name, np.False_)
    for name, rows in undefined.items():
        if (at := np.flatnonzero(rows & ~left_out)).size:
            advice = _advice(spec, name)
            raise InputError(
                f"{name} is not a finite number in {place_of(table.rows, int(at[0]))}; {advice}",
                shareable=f"{name} is not a finite number in some row; {advice}",
            )
    return table


def _advice(spec: FitSpec, name: str) -> str:
    """It goes by the formula alone, since it leaves the site."""
    assert spec.formula is not None
    variable, change = formulas.computed(spec.formula).get(name), "change the formula"
    for each in (variable.of,) if variable else (spec.formula.response, *spec.formula.offsets):
        for operand, node in pairwise(each.nodes):
            if operand.op == "column" and node.op in ("log", "log2", "log10"):
                inner = Expression((operand,))
                if f"{node.op}({inner})" in name:
                    change = f"if {inner} can be 0, write {node.op}({inner} + 1)"
    return (
        f"{change}. --where can leave such rows out, but a policy refuses a filter that removes "
        "just one or two."
    )


def with_site(table: Table, site: str) -> Table:
    return with_columns(table, [_levels(SITE, [site], np.zeros(len(table)), table)])


def with_sites_from(table: Table, column: str) -> Table:
    table.require(column, "--site-column")
    return with_columns(table, [_as_levels(replace(table.column(column), name=SITE))])


def with_variables(
    table: Table, spec: FitSpec, names: Iterable[str]
) -> tuple[Table, dict[str, Mask]]:
    """With those of the `names` that the formula computes, each missing where it is not finite.

    Also gives the rows in which that is for no lack of a value, by name.
    """
    formula, columns, undefined = spec.formula, [], {}
    if formula is None:
        return table, {}
    variables = formulas.computed(formula)
    roles = {formula.offset: formula.offsets} if formula.offsets else {}
    if formula.response.column is None:
        roles[formula.target] = (formula.response,)
    for name in names:
        variable = variables.get(name)
        if variable and (source := formulas.source_of(variable)):
            columns.append(_as_levels(replace(table.column(source), name=name)))
        elif summed := (variable.of,) if variable else roles.get(name):
            with np.errstate(invalid="ignore", over="ignore"):
                values = np.sum([evaluate(each, table) for each in summed], axis=0)
            # An infinite value still lies in an interval, or outside them all.
            wrong = (
                np.isnan(values)
                if variable and variable.function == "cut"
                else ~np.isfinite(values)
            )
            for source in (source for each in summed for source in each.columns if wrong.any()):
                wrong &= ~(table.column(source).missing & np.isnan(values))
            if wrong.any():
                undefined[name] = wrong
            columns.append(_column(name, variable, values, table))
    return with_columns(table, columns), undefined


def with_columns(table: Table, columns: list[Column]) -> Table:
    """They replace any of the same names."""
    if isinstance(table, SparseTable):
        raise InputError("--formula and --site-effects need named columns, and not sparse data.")
    names = {column.name for column in columns}
    kept = [column for column in table.columns() if column.name not in names]
    wider = Table.of([*kept, *columns], table.rows)
    wider.unfiltered = table.unfiltered
    return wider


def as_sources(column: Column, spec: FitSpec) -> list[Column]:
    """Under the name of each column that it shows the values of, for rules that go by name."""
    variable = formulas.computed(spec.formula).get(column.name)
    if variable is None or formulas.public_levels(variable):
        return [column]
    return [replace(column, name=name) for name in variable.of.columns]


def check_terms(spec: FitSpec, coding: Coding) -> None:
    """A policy judged the job's formula, so the coordinator may ask for no other terms."""
    bases = {each.name: each.basis for each in coding.features if each.basis}
    if not (coding.crossings or bases):
        return
    names, variables = list(coding.by_name), formulas.computed(spec.formula)
    dot = [name for name in names if name not in added_names(spec)]
    terms = spec.formula and formulas.term_names(spec.formula, dot, site_effects=spec.site_effects)
    known = {frozenset(term) for term in terms or () if coding.by_name.keys() >= {*term}}
    written = {name: formulas.basis_of(variable) for name, variable in variables.items()}
    if not all(frozenset(each.features) in known for each in coding.crossings) or not all(
        (own := written.get(name)) and (own.kind, own.size) == (basis.kind, basis.size)
        for name, basis in bases.items()
    ):
        raise SplitfitError("it was asked for terms that are not those of the job's formula.")
    formulas.check_size(coding)


def _column(name: str, variable: Variable | None, values: Array, table: Table) -> Column:
    if variable and (levels := formulas.public_levels(variable)):
        places = _intervals(values, variable) if variable.function == "cut" else values
        return _levels(name, levels, places, table)
    numbers = pl.Series(np.where(np.isfinite(values), values, np.nan), nan_to_null=True)
    column = Column(name, numbers, table.rows)
    return _as_levels(column) if variable and variable.function == "factor" else column


def _intervals(values: Array, cut: Variable) -> Array:
    """Each value's interval, or NaN if it is in none."""
    breaks, last = np.array(cut.breaks), len(cut.breaks) - 2
    places = np.searchsorted(breaks, values, side="left" if cut.right else "right") - 1
    if cut.include_lowest:
        places[values == breaks[0 if cut.right else -1]] = 0 if cut.right else last
    return np.where((places < 0) | (places > last), np.nan, places)


def _levels(name: str, levels: Iterable[str], places: Array, table: Table) -> Column:
    labels = pl.Series([*levels, None], dtype=pl.String)
    cells = labels.gather(np.nan_to_num(places, nan=len(labels) - 1).astype(np.intp))
    return _as_levels(Column(name, cells, table.rows))


def _as_levels(column: Column) -> Column:
    written = column.written or Written.blank(len(column.rows))
    return replace(column, written=replace(written, is_levels=True))


def _refuse_another_site_column(table: Table, spec: FitSpec) -> None:
    """One with a single value here is taken to name the site too."""
    if SITE not in table.names or SITE in spec.drop:
        return
    if spec.formula is not None:
        used = spec.formula.has_dot or SITE in spec.formula.columns
    else:
        used = not spec.features or SITE in spec.features
    if used and table.column(SITE).cells.drop_nulls().n_unique() > 1:
        raise InputError(
            f'--site-effects adds a column "{SITE}", and the file has another of that name; '
            "rename it, or leave it out with --drop."
        )
