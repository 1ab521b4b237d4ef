"""Running a job on files of this machine."""

from dataclasses import replace
from pathlib import Path

from splitfit import engines, local_sites, result_file
from splitfit.cli.placement import OnFiles
from splitfit.cli.progress import ProgressLines
from splitfit.cli.ranks import one_voice
from splitfit.cli.reading_options import ReadingFlags
from splitfit.cli.results import deliver
from splitfit.local_sites import LocalSites
from splitfit.text import as_read
from splitfit_agent.policy import ONE_OWNER, Policy
from splitfit_agent.sparse_table import SparseTable
from splitfit_core.errors import InputError
from splitfit_core.job import FitSpec


def run(
    spec: FitSpec,
    files: list[Path],
    reading: ReadingFlags,
    place: OnFiles,
    out: Path | None,
    *,
    lacks_target: bool = False,
) -> None:
    """Run it, then save and show its result."""
    options = reading.options()
    column = None if place.site_column is None else as_read(place.site_column)

    def read(own: slice) -> LocalSites:
        sites = local_sites.read(files, column, options, own)
        for site, table in sites.tables.items():
            if lacks_target and not isinstance(table, SparseTable):
                raise InputError(
                    f'site "{site}" has named columns, so --target must name the column to predict.'
                )
        return sites

    if out is not None:
        result_file.check_destination(out, inputs=files)
    with one_voice(place.engine) as writes:
        policy = ONE_OWNER if place.policy is None else Policy.read(place.policy)
        if place.engine == "mpi":
            mpi = engines.named("mpi")
            sites = mpi.on_every_rank(lambda: read(slice(mpi.WORLD.rank, None, mpi.WORLD.size)))
            sites = replace(sites, rows_without_site=mpi.WORLD.allreduce(sites.rows_without_site))
        else:
            sites = read(slice(None))
        engine = engines.runner(place.engine, place.scheduler)
        result = sites.fit(spec, engine, place.device, policy, ProgressLines())
        deliver(result, out if writes else None)
