"""Running a job on files of this machine."""

from pathlib import Path

from splitfit import engines
from splitfit.cli.flags.declared import ReadingFlags
from splitfit.cli.flags.placement import OnFiles
from splitfit.cli.running.progress import ProgressLines
from splitfit.cli.running.ranks import one_voice, own_share
from splitfit.cli.running.results import deliver
from splitfit.engines import local_sites
from splitfit.engines.local_sites import LocalSites
from splitfit.inputs.reading import read_options
from splitfit.outputs import csv_file, result_file
from splitfit_agent.policy import ONE_OWNER, Policy
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_core.text import as_read


def run(
    spec: FitSpec,
    files: list[Path],
    reading: ReadingFlags,
    place: OnFiles,
    out: Path | None,
    *,
    lacks_target: bool = False,
    csv: Path | None = None,
) -> None:
    """Run it, then save and show its result."""
    options = read_options(reading)
    column = None if place.site_column is None else as_read(place.site_column)
    with one_voice(place.engine) as writes:
        with engines.together(place.engine):
            # Only the first rank writes, and the others may not see its folder.
            if writes and out is not None:
                result_file.check_destination(out, inputs=local_sites.each_file(files))
            if writes:
                csv_file.check_destination(csv, local_sites.each_file(files), out)
            policy = ONE_OWNER if place.policy is None else Policy.read(place.policy)
            own, private = own_share(place.engine), spec.privacy is not None
            sites = local_sites.read(files, column, options, own, private=private)
            if lacks_target:
                _refuse_named_columns(sites)
            engine, scheduler = place.engine, place.scheduler
            result = sites.fit(spec, engine, scheduler, place.device, policy, ProgressLines())
        deliver(result, out if writes else None, csv if writes else None)


def _refuse_named_columns(sites: LocalSites) -> None:
    for site, table in sites.tables.items():
        if not isinstance(table, SparseTable):
            raise InputError(
                f'site "{site}" has named columns, so --target must name the column to predict.'
            )
