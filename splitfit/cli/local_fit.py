"""Running a fit on files of this machine."""

from splitfit import engines, local_sites
from splitfit.cli.placement import OnFiles
from splitfit.cli.progress import ProgressLines
from splitfit.local_sites import LocalSites
from splitfit.text import as_read
from splitfit_agent.policy import ONE_OWNER, Policy
from splitfit_agent.sparse_table import SparseTable
from splitfit_core.errors import InputError
from splitfit_core.job import FitSpec
from splitfit_core.result import Result


def run(spec: FitSpec, place: OnFiles) -> Result:
    rules = ONE_OWNER if place.policy is None else Policy.read(place.policy)
    column = None if place.site_column is None else as_read(place.site_column)
    if place.engine == "mpi":
        mpi = engines.named("mpi")
        own = slice(mpi.WORLD.rank, None, mpi.WORLD.size)
        sites = mpi.on_every_rank(lambda: _read(place, column, own))
        sites = LocalSites(sites.tables, mpi.WORLD.allreduce(sites.rows_without_site))
    else:
        sites = _read(place, column, slice(None))
    engine = engines.runner(place.engine, place.scheduler)
    return local_sites.fit(spec, sites, column, engine, place.device, rules, ProgressLines())


def _read(place: OnFiles, column: str | None, own: slice) -> LocalSites:
    sites = local_sites.read(place.files, column, place.reading, own)
    for site, table in sites.tables.items():
        if not place.target_given and not isinstance(table, SparseTable):
            raise InputError(
                f'site "{site}" has named columns, so --target must name the column to predict.'
            )
    return sites
