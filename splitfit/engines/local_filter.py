"""--where on data that is here, where a site with no rows left can simply be left out."""

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl
from msgspec.structs import replace

from splitfit import engines
from splitfit_agent.setup import filtering
from splitfit_agent.tables.column import Column
from splitfit_agent.tables.table import Table
from splitfit_core.columns.coding import folded, quoted
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.result import Result


class Remaining(NamedTuple):
    tables: dict[str, Table]
    spec: FitSpec
    emptied: dict[str, int]
    """The sites that are left out, and their rows."""

    def noted(self, result: Result) -> Result:
        if not self.emptied:
            return result
        if (counted := getattr(result.fit, "rows_filtered_out", None)) is not None:
            total = counted + sum(self.emptied.values())
            result = replace(result, fit=replace(result.fit, rows_filtered_out=total))
        sites = f"{'site' if len(self.emptied) == 1 else 'sites'} {quoted(self.emptied)}"
        return result.with_warnings(f"Left out {sites}, where no row meets --where.")


def remaining(
    tables: Mapping[str, Table], spec: FitSpec, site_column: str | None, engine: str
) -> Remaining:
    if spec.where is not None and spec.privacy is not None and site_column is not None:
        raise InputError("--where with --epsilon needs a file for each site, not --site-column.")
    # Under differential privacy, which sites take part may not depend on their rows.
    if spec.where is None or spec.privacy is not None:
        return Remaining(dict(tables), spec, {})
    if site_column is not None and folded(site_column) in map(folded, spec.where.columns):
        tables = {site: _naming(site, table, site_column) for site, table in tables.items()}
        if spec.formula is None or spec.formula.has_dot:
            spec = replace(spec, drop=(*spec.drop, site_column))
    emptied = {site: len(table) for site, table in tables.items() if _is_emptied(table, spec)}
    kept = {site: table for site, table in tables.items() if site not in emptied}
    if not engines.summed_over_ranks(engine, len(kept)):
        raise InputError(f"no row at any site meets --where, which is read as {spec.where}.")
    if engine == "mpi":
        every = engines.named(engine).from_every_rank(emptied)
        emptied = {site: rows for own in every for site, rows in own.items()}
    return Remaining(kept, spec, emptied)


def _naming(site: str, table: Table, column: str) -> Table:
    """With the column back that the sites were split by."""
    cells = pl.repeat(site, len(table), dtype=pl.String, eager=True)
    return Table.of([*table.columns(), Column(column, cells, table.rows)], table.rows)


def _is_emptied(table: Table, spec: FitSpec) -> bool:
    if not isinstance(table, Table):  # A Dask partition, which only its worker reads.
        return False
    try:
        selected = filtering.mask(table.with_levels(spec.categorical), spec)
    except InputError:  # The site will say so itself, under its name.
        return False
    return selected is not None and not selected.any()
