"""Running a job on enrolled agents, and following it from the terminal."""

import shlex
import time
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from splitfit.cli.flags.placement import DEFAULT_GRACE, OnAgents
from splitfit.cli.flags.state_folder import analyst_folder
from splitfit.cli.flags.values import listed, seconds
from splitfit.cli.running.progress import ProgressLines, TrainingLines
from splitfit.cli.running.results import deliver
from splitfit.cli.terminal import tell
from splitfit.outputs import csv_file, result_file
from splitfit.outputs.event_log import EventLog
from splitfit.remote.connection import Connection, UnreachableError, Update
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.status import JobStatus
from splitfit_core.results.model import Progress
from splitfit_core.results.result import Result
from splitfit_core.text import counted

# A site that is connected is probably computing, so it is given longer.
_SECONDS_BEFORE_ABSENT = 2
_SECONDS_BEFORE_SLOW = 15


def run(
    spec: FitSpec,
    place: OnAgents,
    out: Path | None,
    grace: str = DEFAULT_GRACE,
    tensorboard: Path | None = None,
    start: bytes = b"",
    csv: Path | None = None,
) -> None:
    """Submit it. Unless it is detached, follow it, then save and show its result."""
    if out is not None:
        result_file.check_destination(out, inputs=())
    csv_file.check_destination(csv, (), out)
    sites = listed("--sites", place.sites)
    patience = seconds("--deadline", place.deadline), seconds("--grace", grace)
    try:
        connection = Connection(analyst_folder(place.state))
    except InputError as error:
        command = "train" if spec.training else "with no FILE, fit"
        raise InputError(f"{command} runs on enrolled agents, but {error}") from None
    with connection, EventLog(tensorboard, _warn) as log:
        status = connection.submit(spec, sites, *patience, start=start)
        if place.detach:
            print(status.id)
            return
        if spec.training:  # A coordinator of the first release does not say so.
            status = replace(status, network=spec.installed)
        log.run = status.id
        result = follow(connection, status, log)
        log.finish(result)
    if spec.training and out is None:
        where = _state_flag(connection.folder)
        tell(f"note: `splitfit result {status.id}{where} --out FILE` saves the weights.")
    deliver(result, out, csv)


def fetch(job: str, state: Path | None, wait: bool, tensorboard: Path | None) -> Result:
    """The result of a job that was submitted earlier."""
    with Connection(analyst_folder(state)) as connection:
        status = connection.status(job)
        if tensorboard and not status.network:
            raise InputError(f"--tensorboard is for a network, and job {job} is not known as one.")
        with EventLog(tensorboard, _warn) as log:
            log.run = status.id
            follows = wait and not status.ended
            result = follow(connection, status, log) if follows else connection.result(job)
            log.finish(result)
    return result


def follow(connection: Connection, status: JobStatus, log: EventLog) -> Result:
    job = status.id
    try:
        where = f'fleet "{status.fleet}"' if status.fleet else counted(status.sites, "site")
        tell(f"job {job} on {where}")
        narrate = Narration(TrainingLines() if status.network else ProgressLines())
        for update in connection.watch(job):
            narrate(update)
            for progress in update.progress:
                log.add(progress)
        return connection.result(job)
    except (KeyboardInterrupt, UnreachableError) as stop:
        why = "interrupted." if isinstance(stop, KeyboardInterrupt) else stop
        where = _state_flag(connection.folder)
        raise SplitfitError(
            f"{why} The job goes on: `splitfit result {job}{where} --wait` gets its result, "
            f"and `splitfit cancel {job}{where}` ends it."
        ) from None


def _state_flag(folder: Path) -> str:
    return "" if folder == analyst_folder(None) else f" --state {shlex.quote(str(folder))}"


def _warn(warning: str) -> None:
    tell(f"warning: {warning}")


class Narration:
    """Each round and note as it comes, and what holds the job up once that has lasted."""

    def __init__(self, show_round: Callable[[Progress], None]) -> None:
        self._show_round = show_round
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
    # A network's lines count only its rounds of training, so another number would confuse.
    number = f"{'sweep' if status.fleet else 'round'} {status.round}"
    what = "this round" if status.network else number
    if status.held_up:
        return f"{what} is held up: {status.held_up}", _SECONDS_BEFORE_ABSENT
    if status.fleet:
        # In tenths, or a large fleet would never hold still for long enough to be told of.
        tenths = min(10 * status.answered // max(status.needed, 1), 10)
        line = f"{what} is waiting for devices, and is {10 * tenths}% done"
        return line, _SECONDS_BEFORE_SLOW
    if status.absent:
        line = f"{what} is waiting for {quoted(status.absent)} (not connected)"
        return line, _SECONDS_BEFORE_ABSENT
    if status.stage == "queued":
        return "waiting for a turn behind other jobs", _SECONDS_BEFORE_ABSENT
    if status.waiting_for:
        line = f"{what} is waiting for {quoted(status.waiting_for)}"
        return line, _SECONDS_BEFORE_SLOW
    return "", 0
