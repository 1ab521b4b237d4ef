"""Running a job on enrolled agents, and following it from the terminal."""

import shlex
import time
from pathlib import Path

from splitfit.cli.flags.placement import DEFAULT_GRACE, OnAgents
from splitfit.cli.flags.state_folder import analyst_folder
from splitfit.cli.flags.values import listed, seconds
from splitfit.cli.running.progress import ProgressLines
from splitfit.cli.running.results import deliver
from splitfit.cli.terminal import tell
from splitfit.outputs import result_file
from splitfit.remote.connection import Connection, UnreachableError, Update
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.status import JobStatus
from splitfit_core.results.result import Result
from splitfit_core.text import counted

# A site that is connected is probably computing, so it is given longer.
_SECONDS_BEFORE_ABSENT = 2
_SECONDS_BEFORE_SLOW = 15


def run(spec: FitSpec, place: OnAgents, out: Path | None, grace: str = DEFAULT_GRACE) -> None:
    """Submit it. Unless it is detached, follow it, then save and show its result."""
    if out is not None:
        result_file.check_destination(out, inputs=())
    sites = listed("--sites", place.sites)
    patience = seconds("--deadline", place.deadline), seconds("--grace", grace)
    try:
        connection = Connection(analyst_folder(place.state))
    except InputError as error:
        raise InputError(f"with no FILE, fit runs on enrolled agents, but {error}") from None
    with connection:
        status = connection.submit(spec, sites, *patience)
        if place.detach:
            print(status.id)
            return
        result = follow(connection, status)
    deliver(result, out)


def follow(connection: Connection, status: JobStatus) -> Result:
    job, folder = status.id, connection.folder
    try:
        where = f'fleet "{status.fleet}"' if status.fleet else counted(status.sites, "site")
        tell(f"job {job} on {where}")
        narrate = Narration()
        for update in connection.watch(job):
            narrate(update)
        return connection.result(job)
    except (KeyboardInterrupt, UnreachableError) as stop:
        why = "interrupted." if isinstance(stop, KeyboardInterrupt) else stop
        where = "" if folder == analyst_folder(None) else f" --state {shlex.quote(str(folder))}"
        raise SplitfitError(
            f"{why} The job goes on: `splitfit result {job}{where} --wait` gets its result, "
            f"and `splitfit cancel {job}{where}` ends it."
        ) from None


class Narration:
    """Each round and note as it comes, and what holds the job up once that has lasted."""

    def __init__(self) -> None:
        self._show_round = ProgressLines()
        self._notes_shown = 0
        self._holdup = ""
        self._since = time.monotonic()
        self._told = False

    def __call__(self, update: Update) -> None:
        if update.status is not None:
            for note in update.status.notes[self._notes_shown :]:
                tell(f"note: {note}")
            self._notes_shown = len(update.status.notes)
        for progress in update.progress:
            self._show_round(progress)
        holdup, patience = _holdup(update)
        if holdup != self._holdup:
            self._holdup, self._since, self._told = holdup, time.monotonic(), False
        if holdup and not self._told and time.monotonic() - self._since >= patience:
            tell(holdup)
            self._told = True


def _holdup(update: Update) -> tuple[str, float]:
    """What keeps the job from moving, and for how many seconds that is not worth a line."""
    status = update.status
    if status is None:
        return "waiting for the coordinator, which does not answer", _SECONDS_BEFORE_ABSENT
    if status.held_up:
        return f"sweep {status.round} is held up: {status.held_up}", _SECONDS_BEFORE_ABSENT
    if status.fleet:
        # In tenths, or a large fleet would never hold still for long enough to be told of.
        tenths = min(10 * status.answered // max(status.needed, 1), 10)
        line = f"sweep {status.round} is waiting for devices, and is {10 * tenths}% done"
        return line, _SECONDS_BEFORE_SLOW
    if status.absent:
        line = f"round {status.round} is waiting for {quoted(status.absent)} (not connected)"
        return line, _SECONDS_BEFORE_ABSENT
    if status.stage == "queued":
        return "waiting for a turn behind other jobs", _SECONDS_BEFORE_ABSENT
    if status.waiting_for:
        line = f"round {status.round} is waiting for {quoted(status.waiting_for)}"
        return line, _SECONDS_BEFORE_SLOW
    return "", 0
