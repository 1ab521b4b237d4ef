"""Where a job runs: on files, or on enrolled agents. Commands share these options."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Context, Option

from splitfit.cli.flags.state_folder import State
from splitfit.cli.flags.values import Names, typed_flags
from splitfit_agent.files.read_options import ReadOptions
from splitfit_core.errors import InputError
from splitfit_core.job.declaration import flag, options_of

Files = Annotated[
    list[Path] | None,
    Argument(
        metavar="FILE", help="A file, folder or quoted pattern for each site. With none, agents."
    ),
]
PolicyFile = Annotated[
    Path | None, Option(metavar="FILE", help="Hold every file's site to this policy.")
]
Csv = Annotated[Path | None, Option(metavar="FILE", help="Where to write the table, as CSV.")]
Grace = Annotated[
    str, Option(metavar="TIME", help="With --min-sites, how long a site may be away.")
]
DEFAULT_GRACE = "60s"


@dataclass(frozen=True)
class OnFiles:
    site_column: Annotated[
        str | None, Option(metavar="COL", help="Make one site for each value of this column.")
    ] = None
    engine: Annotated[
        Literal["inprocess", "grpc", "mpi", "dask"], Option(help="Where the sites run.")
    ] = "inprocess"
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="The Dask cluster to join. Default: a local one."),
    ] = None
    device: Annotated[
        Literal["auto", "cpu", "cuda", "numpy"], Option(help="Where the sites compute.")
    ] = "auto"
    policy: PolicyFile = None


@dataclass(frozen=True)
class OnAgents:
    state: State = None
    sites: Annotated[
        Names, Option(metavar="A,B", help="Use these agents, and not all that are enrolled.")
    ] = None
    deadline: Annotated[
        str,
        Option(metavar="TIME", help="How long a round may wait for a site, or a fleet's job run."),
    ] = "24h"
    detach: Annotated[bool, Option("--detach", help="Print the job's id and return.")] = False


_NEED_FILES = [*(field.name for field in fields(OnFiles)), *options_of(ReadOptions)]
_NEED_AGENTS = [*(field.name for field in fields(OnAgents)), "min_sites", "grace", "fleet"]
_NOT_ON_A_FLEET = ["sites", "min_sites", "grace"]


def refuse_idle_options(context: Context) -> None:
    """An option that would do nothing is more likely a mistake than a habit."""
    typed = typed_flags(context)
    idle, why = (
        (_NEED_AGENTS, "is for a fit on enrolled agents, and cannot go with FILE")
        if context.params["files"]
        else (_NEED_FILES, "is for a fit on files, and no FILE is given")
    )
    for name in idle:
        if name in typed:
            raise InputError(f"{flag(name)} {why}.")
    refuse_idle_on_agents(context)


def refuse_idle_on_agents(context: Context) -> None:
    typed = typed_flags(context)
    if "fleet" in typed:
        if not context.params["fleet"]:
            raise InputError("--fleet needs a name; `splitfit sites` lists the fleets.")
        for name in filter(typed.__contains__, _NOT_ON_A_FLEET):
            raise InputError(
                f"{flag(name)} cannot go with --fleet, whose job uses whichever devices answer; "
                "--coverage says how many must."
            )
    if "grace" in typed and "min_sites" not in typed:
        raise InputError("--grace needs --min-sites; without it the job waits until --deadline.")
    for name in ("out", "csv", "tensorboard"):
        if {"detach", name} <= typed:
            raise InputError(
                f"{flag(name)} cannot go with --detach; give it to `splitfit result` later."
            )
