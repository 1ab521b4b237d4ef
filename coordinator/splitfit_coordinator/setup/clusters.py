"""Set-up for --cluster: how many clusters the sites have, and whether they may be used."""

from splitfit_core.arrays import Arrays
from splitfit_core.columns.clusters import exposure
from splitfit_core.columns.coding import Coding
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Field, fixed512
from splitfit_core.penalties.from_options import layout_of


def fields(spec: FitSpec) -> list[Field]:
    return [fixed512("clusters"), fixed512("cluster_cells", 3)] if spec.cluster else []


def counted(spec: FitSpec, coding: Coding, sums: Arrays) -> int:
    """0 without --cluster. One name at two sites is two clusters."""
    if not spec.cluster:
        return 0
    clusters, size = int(sums["clusters"]), layout_of(spec, coding).size
    limit = coding.clearance.limit if coding.clearance else 1
    if reason := exposure(spec.cluster, clusters, sums["cluster_cells"].tolist(), size, limit):
        raise InputError(f'a site\'s policy refuses, by the rule "min_level_rows": {reason}.')
    if clusters < 2:
        raise InputError(
            f'all rows are in one cluster of "{spec.cluster}", and --cluster needs two or more; '
            "for errors that take each row alone, use --sandwich."
        )
    return clusters
