"""Where a job runs: on files, or on enrolled agents. Commands share these options."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Context, Option

from splitfit.cli import reading_options
from splitfit.cli.jobs import analyst_folder
from splitfit.cli.values import Names, listed, seconds
from splitfit_core.errors import InputError

if TYPE_CHECKING:
    from splitfit_agent.read_options import ReadOptions
    from splitfit_core.job import FitSpec

Files = Annotated[
    list[Path] | None,
    Argument(metavar="FILE", help="Data files, one for each site. With none, agents."),
]
SiteColumn = Annotated[
    str | None, Option(metavar="COL", help="Make one site for each value of this column.")
]
Engine = Annotated[Literal["inprocess", "grpc", "mpi", "dask"], Option(help="Where the sites run.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="The Dask cluster to join. Default: a local one.")
]
Device = Annotated[Literal["auto", "cpu", "cuda"], Option(help="Where the sites compute.")]
PolicyFile = Annotated[
    Path | None, Option(metavar="FILE", help="Hold every file's site to this policy.")
]
Mask = Annotated[bool, Option(help="Let the coordinator see only sums.")]
Sites = Annotated[
    Names, Option(metavar="A,B", help="Use these agents, and not all that are enrolled.")
]
MinSites = Annotated[
    int | None, Option(metavar="N", help="Go on without lost sites while this many are left.")
]
Deadline = Annotated[str, Option(metavar="TIME", help="How long one round may wait for a site.")]
Grace = Annotated[
    str, Option(metavar="TIME", help="With --min-sites, how long a site may be away.")
]
Detach = Annotated[bool, Option("--detach", help="Print the job's id and return.")]

_NEED_FILES = ("site_column", "engine", "scheduler", "device", "policy", *reading_options.NAMES)
_NEED_AGENTS = ("state", "sites", "min_sites", "deadline", "grace", "detach")


@dataclass(frozen=True)
class OnFiles:
    files: list[Path]
    site_column: str | None
    engine: str
    device: str
    policy: Path | None
    reading: "ReadOptions"
    target_given: bool = True
    scheduler: str | None = None


@dataclass(frozen=True)
class OnAgents:
    state: Path | None
    sites: Names
    deadline: str
    grace: str
    detach: bool


def run(spec: "FitSpec", place: OnFiles | OnAgents, out: Path | None) -> None:
    """Run the job, then save and show its result."""
    from splitfit import result_file
    from splitfit.cli.results import deliver

    if out is not None:
        result_file.check_destination(out, inputs=place.files if isinstance(place, OnFiles) else ())
    if isinstance(place, OnFiles):
        from splitfit.cli import local_fit
        from splitfit.cli.ranks import one_voice

        with one_voice(place.engine) as writes:
            deliver(local_fit.run(spec, place), out if writes else None)
    else:
        from splitfit.cli import remote_fit

        folder, chosen = analyst_folder(place.state), listed("--sites", place.sites)
        patience = seconds("--deadline", place.deadline), seconds("--grace", place.grace)
        if (result := remote_fit.run(spec, folder, chosen, *patience, place.detach)) is not None:
            deliver(result, out)


def given_options(context: Context) -> set[str]:
    sources = {name: context.get_parameter_source(name) for name in context.params}
    return {name for name, source in sources.items() if source and source.name == "COMMANDLINE"}


def refuse_idle_options(context: Context) -> None:
    """An option that would do nothing is more likely a mistake than a habit."""
    given = given_options(context)
    idle, why = (
        (_NEED_AGENTS, "is for a fit on enrolled agents, and cannot go with FILE")
        if context.params["files"]
        else (_NEED_FILES, "is for a fit on files, and no FILE is given")
    )
    for name in idle:
        if name in given:
            raise InputError(f"--{name.replace('_', '-')} {why}.")
    if "grace" in given and "min_sites" not in given:
        raise InputError("--grace needs --min-sites; without it the job waits until --deadline.")
    if {"detach", "out"} <= given:
        raise InputError("--out cannot go with --detach; give it to `splitfit result` later.")
