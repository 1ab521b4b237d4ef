"""A network's learning curve as a log that TensorBoard opens."""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Self

from splitfit_core.errors import InputError
from splitfit_core.libraries import require
from splitfit_core.results.model import Progress
from splitfit_core.results.network import NetworkResult
from splitfit_core.results.result import Result
from splitfit_core.results.shown.learning_curve import LearningCurve, Point
from splitfit_state.folder import cause

_TAGS = {
    "training_loss": "loss/training",
    "held_out_loss": "loss/held_out",
    "held_out_accuracy": "accuracy/held_out",
    "epsilon": "privacy/epsilon",
}


class EventLog:
    """Make it before the job, to find out then that it cannot be written. No folder, no log."""

    def __init__(self, folder: Path | None, warn: Callable[[str], None]) -> None:
        # tensorboardX takes a relative path such as "s3:logs" for an address.
        self._folder = folder and folder.absolute()
        self._warn = warn
        self._curve = LearningCurve()
        self._seen: list[int] = []
        self._writer: Any = None
        self.run = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
        """The subfolder, without which TensorBoard would draw several jobs as one line."""
        if folder is not None:
            require("a TensorBoard log", "tensorboardX")
            _check_folder(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def add(self, progress: Progress) -> None:
        self._seen.append(progress.round)
        self._write(self._curve.add(progress))

    def before(self, on_progress: Callable[[Progress], None]) -> Callable[[Progress], None]:
        """A callback that logs each round, and then hands it on."""

        def both(progress: Progress) -> None:
            self.add(progress)
            on_progress(progress)

        return both

    def finish(self, result: Result) -> None:
        """Adds whatever was not seen as the job ran."""
        if not isinstance(result, NetworkResult):
            return
        if self._seen != [progress.round for progress in result.history[: len(self._seen)]]:
            # The job began again, and some rounds that were seen are no part of its result.
            self._close()
            self._curve, self._seen = LearningCurve(), []
        for progress in result.history[len(self._seen) :]:
            self.add(progress)
        if last := self._curve.end_with(result.held_out):
            self._write(last)

    def _close(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            with suppress(OSError):  # Each write was flushed, and its failure told.
                writer.close()

    def _write(self, point: Point) -> None:
        if self._folder is None:
            return
        from tensorboardX.proto.event_pb2 import Event
        from tensorboardX.summary import scalar

        try:
            self._writer = self._writer or _open(self._folder / self.run)
            for measure, tag in _TAGS.items():
                if (value := getattr(point, measure)) is not None:
                    summary = scalar(tag, value)
                    event = Event(wall_time=time.time(), step=point.round, summary=summary)
                    self._writer.write_event(event)
            self._writer.flush()
        except OSError as error:
            # A full disk should not cost the training.
            self._warn(f'The log in "{self._folder}" stops at round {point.round}: {cause(error)}.')
            self._folder = None


def _open(folder: Path) -> Any:
    # SummaryWriter's thread dies at a failed write, and its caller then waits for ever.
    from tensorboardX.event_file_writer import EventsWriter
    from tensorboardX.proto.event_pb2 import Event, SessionLog

    folder.mkdir(exist_ok=True)
    writer = EventsWriter(str(folder / "events"))
    # TensorBoard then drops an earlier log of the same job, and draws no round twice.
    restart = SessionLog(status=SessionLog.START)
    writer.write_event(Event(wall_time=time.time(), step=0, session_log=restart))
    return writer


def _check_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        why = "it is a file" if isinstance(error, FileExistsError) else cause(error)
        raise InputError(f'cannot write a TensorBoard log in "{folder}": {why}.') from None
