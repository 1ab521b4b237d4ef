"""Data on this machine as named sites, and a fit on them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from splitfit.text import counted
from splitfit_agent.policy import Policy
from splitfit_agent.read_options import DETECT, ReadOptions
from splitfit_agent.reading import read_table
from splitfit_agent.table import Table
from splitfit_core.errors import InputError
from splitfit_core.job import FitSpec
from splitfit_core.model import Model, Progress
from splitfit_core.precision import Precision
from splitfit_core.result import Result


@dataclass(frozen=True)
class LocalSites:
    tables: dict[str, Table]
    rows_without_site: int = 0


def read(
    files: Sequence[Path],
    site_column: str | None,
    options: ReadOptions = DETECT,
    own: slice = slice(None),
) -> LocalSites:
    """One site for each file, or for each value of `site_column` in any of the files.

    Only the `own` files are read, under the names that they have among all.
    """
    _refuse_repeats(files)
    tables = [read_table(file, options) for file in files[own]]
    if site_column is None:
        return LocalSites(dict(zip(_site_names(files)[own], tables, strict=True)))
    return split(dict(zip(map(str, files[own]), tables, strict=True)), site_column, "file")


def split(sources: Mapping[str, Table], site_column: str, kind: str = "table") -> LocalSites:
    tables: dict[str, Table] = {}
    rows_without_site = 0
    for source, table in sources.items():
        try:
            table.require(site_column, "--site-column")
            parts, unplaced = table.split(site_column)
            if not parts:
                raise InputError(f'no row has a value in the site column "{site_column}".')
            for site, part in parts.items():
                tables[site] = tables[site].followed_by(part) if site in tables else part
        except InputError as error:
            raise InputError(f'{kind} "{source}": {error}') from None
        rows_without_site += unplaced
    return LocalSites(tables, rows_without_site)


def fit(
    spec: FitSpec,
    sites: LocalSites,
    site_column: str | None,
    run: Callable[..., Result],
    device: str,
    policy: Policy,
    on_progress: Callable[[Progress], None],
) -> Result:
    if site_column in (spec.target, *spec.features):
        raise InputError(f'the site column "{site_column}" cannot be the target or a feature.')
    # The sites never see the site column, so they could not be told what to do with it.
    spec = replace(
        spec,
        drop=tuple(name for name in spec.drop if name != site_column),
        categorical=tuple(name for name in spec.categorical if name != site_column),
    )
    result = run(spec, sites.tables, device, on_progress, policy)
    if not sites.rows_without_site:
        return result
    assert isinstance(result, Model | Precision)
    # A private fit releases no exact count.
    if result.fit.rows_left_out is None:
        return result
    warning = f"Left out {counted(sites.rows_without_site, 'row')} with no value for --site-column."
    report = replace(result.fit, rows_left_out=result.fit.rows_left_out + sites.rows_without_site)
    return replace(result, fit=report).with_warnings(warning)


def _refuse_repeats(files: Sequence[Path]) -> None:
    seen: dict[tuple[int, int], Path] = {}
    for file in files:
        try:
            status = file.stat()
        except OSError:
            continue  # Reading it will say why.
        identity = status.st_dev, status.st_ino
        if identity in seen:
            alias = "" if seen[identity] == file else f', first as "{seen[identity]}"'
            raise InputError(f'"{file}" is given twice{alias}, so its rows would count double.')
        seen[identity] = file


def _site_names(files: Sequence[Path]) -> list[str]:
    """The shortest naming that tells the files apart."""
    for names in _namings([file.absolute() for file in files]):
        # A file's name need not be valid Unicode, but a site's is sent and stored as text.
        texts = [name.encode(errors="backslashreplace").decode() for name in names]
        if all(texts) and len(set(texts)) == len(files):
            return texts
    return [ascii(str(file)) for file in files]


def _namings(files: Sequence[Path]) -> Iterator[list[str]]:
    stems = [Path(file.name.removesuffix(".gz")).stem for file in files]
    # processed.va and processed.cleveland are va and cleveland, but site.1 says more than 1.
    heads, _, tails = zip(*(stem.partition(".") for stem in stems), strict=True)
    if len(files) > 1 and len(set(heads)) == 1 and all(tail[:1].isalpha() for tail in tails):
        yield list(tails)
    yield stems
    if len(set(stems)) == 1:
        yield [file.parent.name for file in files]
    for depth in range(1, max(len(file.parts) for file in files)):
        yield ["/".join(file.parts[-depth:]) for file in files]
