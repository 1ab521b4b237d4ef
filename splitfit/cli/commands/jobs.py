"""splitfit jobs, result, cancel, delete and sites"""

import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from splitfit.cli.commands.train import TensorBoard
from splitfit.cli.flags.placement import Csv
from splitfit.cli.flags.state_folder import State, analyst_folder
from splitfit.cli.terminal import tell
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.status import DeviceStatus, FleetStatus
from splitfit_core.job.status import JobStatus, SiteStatus
from splitfit_core.text import aligned

Job = Annotated[str, Argument(metavar="JOB", help="The id that fit or train printed.")]

_ENDED_JOBS_SHOWN = 50


def jobs(
    state: State = None,
    every: Annotated[
        bool, Option("--all", help=f"Also ended jobs before the latest {_ENDED_JOBS_SHOWN}.")
    ] = False,
) -> None:
    """List jobs: how far each is, whom it waits for, and why it failed."""
    from splitfit.remote.connection import Connection

    with Connection(analyst_folder(state)) as connection:
        statuses = connection.jobs(None if every else _ENDED_JOBS_SHOWN)
        _warn_if_down(connection.read_from_disk)
    heading = ("job", "state", "round", "sites", "analyst", "submitted", "what", "detail")
    print(aligned([heading, *map(_row, statuses)]))


def result(
    job: Job,
    state: State = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Where to write the result.")] = None,
    csv: Csv = None,
    wait: Annotated[bool, Option("--wait", help="Follow the job until it ends.")] = False,
    tensorboard: TensorBoard = None,
) -> None:
    """Show a job's result, as the command that began it would have."""
    from splitfit.cli.running import remote_fit, results
    from splitfit.outputs import csv_file, result_file

    if out is not None:
        result_file.check_destination(out, inputs=())
    csv_file.check_destination(csv, (), out)
    results.deliver(remote_fit.fetch(job, state, wait, tensorboard), out, csv)


def cancel(job: Job, state: State = None) -> None:
    """End a job that is queued, running or waiting."""
    from splitfit.remote.connection import Connection

    with Connection(analyst_folder(state)) as connection:
        stage = connection.cancel(job).stage
    if stage != "cancelled":
        raise SplitfitError(f"job {job} had already ended, as {stage}.")
    tell(f"job {job} is cancelled")


def delete(
    ended: Annotated[list[str], Argument(metavar="JOB...", help="The ids that jobs lists.")],
    state: State = None,
) -> None:
    """Delete jobs that have ended, with their results. This cannot be undone."""
    from splitfit.remote.connection import Connection

    with Connection(analyst_folder(state)) as connection:
        for job in ended:
            connection.delete(job)
            tell(f"job {job} is deleted")


def sites(
    state: State = None,
    fleet: Annotated[
        str | None, Option(metavar="NAME", help="List this fleet's devices, one to a line.")
    ] = None,
) -> None:
    """List the enrolled sites, and whether each is connected. Each fleet takes one line."""
    from splitfit.remote.connection import Connection

    with Connection(analyst_folder(state)) as connection:
        if fleet is not None:
            tables = [_device_rows(connection.devices(fleet))]
        else:
            tables = [_site_rows(connection.sites())]
            if fleets := connection.fleets():
                tables.append(_fleet_rows(fleets))
        _warn_if_down(connection.read_from_disk)
    print("\n\n".join(map(aligned, tables)))


def _site_rows(sites: list[SiteStatus]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("site", "state", "key fingerprint", "role")]
    for site in sites:
        presence = "connected" if site.connected else "absent"
        shown = presence if site.standing == "enrolled" else site.standing
        rows.append((site.name, shown, site.fingerprint, site.role))
    return rows if any(site.role != "site" for site in sites) else [row[:-1] for row in rows]


def _fleet_rows(fleets: list[FleetStatus]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        ("fleet", "enrolled", "live", "revoked", "tokens", "published", "models held")
    ]
    for fleet in fleets:
        counts = map(str, (fleet.enrolled, fleet.live, fleet.revoked))
        tokens = f"{fleet.uses_left} more until {_moment(fleet.open_until)}"
        held = ", ".join(f"{each.job}: {each.devices}" for each in fleet.models)
        models = fleet.published or "-", held or "-"
        rows.append((fleet.name, *counts, tokens if fleet.uses_left else "closed", *models))
    return rows


def _device_rows(devices: list[DeviceStatus]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("device", "state", "last seen", "model", "key fingerprint")]
    for each in devices:
        presence = "live" if each.live else "silent"
        shown = presence if each.standing == "enrolled" else each.standing
        rows.append((each.name, shown, _moment(each.last_seen), each.model, each.fingerprint))
    return rows


def _moment(seconds: float | None) -> str:
    return "never" if seconds is None else time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))


def _warn_if_down(read_from_disk: bool) -> None:
    if read_from_disk:
        tell("warning: The coordinator does not answer, so this is what its folder holds.")


def _row(status: JobStatus) -> tuple[str, ...]:
    from splitfit_core.columns.coding import quoted

    if status.fleet and status.stage in ("running", "waiting"):
        detail = status.held_up or f"{status.answered:,} of {status.needed:,} answers needed"
    elif status.held_up:
        detail = status.held_up
    elif status.absent:
        detail = f"waiting for {quoted(status.absent)} (not connected)"
    elif status.waiting_for:
        detail = f"waiting for {quoted(status.waiting_for)}"
    else:
        detail = status.error or " ".join(status.notes[-1:])
    submitted = _moment(status.submitted)
    counts = str(status.round), str(status.sites)
    return status.id, status.stage, *counts, status.analyst, submitted, status.title, detail
