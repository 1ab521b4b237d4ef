"""Data on this machine as named sites, and a fit on them."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from splitfit import engines
from splitfit.engines import local_filter, private_sites
from splitfit.inputs.data import table_of
from splitfit.inputs.reading import is_file, refuse_without_a_file
from splitfit.inputs.site_names import site_names
from splitfit_agent.files.databases.database import refuse_as_a_file
from splitfit_agent.files.idle_reading import idle_reading
from splitfit_agent.files.logs.listing import is_many, listing
from splitfit_agent.files.read_options import DETECT, ReadOptions
from splitfit_agent.files.reading import read_table
from splitfit_agent.policy import ONE_OWNER, Policy
from splitfit_agent.tables.table import Table
from splitfit_core.columns.spellings import common_numbers
from splitfit_core.errors import InputError
from splitfit_core.job.public_columns import PublicColumns
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.evaluation import Evaluation
from splitfit_core.results.model import ModelResult, Progress
from splitfit_core.results.precision import Precision
from splitfit_core.results.result import Result
from splitfit_core.text import counted


@dataclass(frozen=True)
class LocalSites:
    tables: dict[str, Table]
    site_column: str | None = None
    rows_without_site: int = 0
    warnings: tuple[str, ...] = ()
    private: bool = False
    """If so, `tables` are not yet split by the site column: that depends on the job's bounds."""

    def fit(
        self,
        spec: FitSpec,
        engine: str,
        scheduler: str | None,
        device: str,
        policy: Policy,
        on_progress: Callable[[Progress], None],
    ) -> Result:
        if policy.require_approval:
            raise InputError("a policy with require_approval needs an agent, which holds jobs.")
        column = self.site_column
        if not engines.summed_over_ranks(engine, len(self.tables)):
            raise InputError("there are no sites.")
        if column in (spec.target, *spec.features):
            raise InputError(f'the site column "{column}" cannot be the target or a feature.')
        if column == spec.by:
            raise InputError(f'the site column "{column}" cannot be that of --by.')
        # The sites never see the site column, so they could not be told what to do with it.
        spec = replace(
            spec,
            drop=tuple(name for name in spec.drop if name != column),
            categorical=tuple(name for name in spec.categorical if name != column),
        )
        left = local_filter.remaining(self.tables, spec, column, engine)
        tables, spec, warnings = left.tables, left.spec, self.warnings
        if self.private and column is not None:
            tables, spec, more = private_sites.split(tables, column, spec, policy, engine == "mpi")
            warnings += more
        elif self.private:
            # Before an engine ships them to where their files are not.
            names = policy.spellings(PublicColumns(spec).names)
            tables = {
                site: table.row_by_row(names, policy == ONE_OWNER) for site, table in tables.items()
            }
        result = engines.runner(engine, scheduler)(spec, tables, device, on_progress, policy)
        if engine == "mpi":
            # Each rank has read its own files, and only the first is heard.
            warnings = tuple(dict.fromkeys(chain(*engines.named(engine).from_every_rank(warnings))))
        result = left.noted(result).with_warnings(*warnings)
        unplaced = engines.summed_over_ranks(engine, self.rows_without_site)
        if not unplaced:
            return result
        warning = f"Left out {counted(unplaced, 'row')} with no value for --site-column."
        if not isinstance(result, ModelResult | Precision | Evaluation):
            return result.with_warnings(warning)
        assert result.fit.rows_left_out is not None
        costs = Counter({**result.fit.left_out_by, column or "": unplaced})
        report = replace(
            result.fit,
            rows_left_out=result.fit.rows_left_out + unplaced,
            left_out_by=dict(costs.most_common()),
        )
        return replace(result, fit=report).with_warnings(warning)


def read(
    files: Sequence[Path],
    site_column: str | None,
    options: ReadOptions = DETECT,
    own: slice = slice(None),
    *,
    private: bool = False,
) -> LocalSites:
    """One site for each file, folder or pattern, or for each value of `site_column` in them.

    Only the `own` files are read, under the names that they have among all.
    """
    for file in files:
        refuse_as_a_file(file)
    _refuse_repeats(files)
    tables = [read_table(file, options) for file in files[own]]
    by_file = dict(zip(map(str, files[own]), tables, strict=True))
    if own == slice(None):
        _refuse_unknown_columns(options, tables, private)
    # A rank sees only some of the formats, so it cannot tell that an option is idle.
    idle = _warnings(options if own == slice(None) else DETECT, by_file, private)
    if site_column is None or private:
        named = dict(zip(site_names(files)[own], tables, strict=True))
        return LocalSites(named, site_column, warnings=idle, private=private)
    return _split(by_file, site_column, "file", idle)


def gather(
    sites: Any, site_column: str | None, options: ReadOptions, *, private: bool = False
) -> LocalSites:
    """From whatever `splitfit.fit` takes as its sites."""
    if not isinstance(sites, Mapping | list | tuple):
        sites = [sites]
    if not isinstance(sites, Mapping):
        if sites and all(map(is_file, sites)):
            return read([Path(site) for site in sites], site_column, options, private=private)
        digits = len(str(len(sites)))
        sites = {f"site-{number:0{digits}}": site for number, site in enumerate(sites, 1)}
    refuse_without_a_file(options, sites.values())
    tables = {}
    for name, data in sites.items():
        try:
            tables[str(name)] = table_of(data, options, lend=True)
        except InputError as error:
            raise InputError(f'site "{name}": {error}') from None
    _refuse_unknown_columns(options, list(tables.values()), private)
    idle = _warnings(options, tables, private)
    if site_column is None or private:
        return LocalSites(tables, site_column, warnings=idle, private=private)
    return _split(tables, site_column, "table", idle)


def _warnings(options: ReadOptions, tables: Mapping[str, Table], private: bool) -> tuple[str, ...]:
    for table in tables.values():
        if private:
            table.notes = ()  # They count rows, and would be saved with the model.
        elif table.notes and not len(table):
            raise InputError(" ".join(table.notes))
    return tuple(idle_reading(options, tables))


def _split(
    sources: Mapping[str, Table], site_column: str, kind: str, warnings: tuple[str, ...]
) -> LocalSites:
    tables: dict[str, Table] = {}
    rows_without_site = 0
    sources = {source: table.with_levels([site_column]) for source, table in sources.items()}
    spellings = []
    for source, table in sources.items():
        with _blaming(kind, source):
            table.require(site_column, "--site-column")
            spellings.append(table.column(site_column).labels().drop_nulls().unique().to_list())
    sites = common_numbers(spellings)
    for source, table in sources.items():
        with _blaming(kind, source):
            parts, unplaced = table.split(site_column, sites)
            if not parts:
                raise InputError(f'no row has a value in the site column "{site_column}".')
            for site, part in parts.items():
                tables[site] = tables[site].followed_by(part) if site in tables else part
        rows_without_site += unplaced
    return LocalSites(tables, site_column, rows_without_site, warnings)


@contextmanager
def _blaming(kind: str, source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f'{kind} "{source}": {error}') from None


def _refuse_unknown_columns(options: ReadOptions, tables: Sequence[Table], private: bool) -> None:
    # One row could decide whether such a file has the column.
    if private and any(table.format in ("JSON Lines", "JSON") for table in tables):
        return
    for name, _ in options.kept_marks:
        if name and tables and not any(table.find(name) for table in tables):
            tables[0].require(name, "--not-na")


def each_file(paths: Sequence[Path]) -> Iterator[Path]:
    for path in paths:
        with suppress(InputError):  # Reading it will say why.
            yield from (each.path for each in listing(path).files) if is_many(path) else [path]


def _refuse_repeats(files: Sequence[Path]) -> None:
    seen: dict[tuple[int, int], Path] = {}
    for file in each_file(files):
        try:
            status = file.stat()
        except OSError:
            continue  # Reading it will say why.
        identity = status.st_dev, status.st_ino
        if identity in seen:
            alias = "" if seen[identity] == file else f', first as "{seen[identity]}"'
            raise InputError(f'"{file}" is given twice{alias}, so its rows would count double.')
        seen[identity] = file
