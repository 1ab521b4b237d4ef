"""What a device keeps of a job between check-ins: its last reply, and two pulls."""

import msgspec
from msgspec import Struct

from splitfit_core.arrays import from_bytes, to_runs
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.check_ins import Ask, Reply
from splitfit_core.job.sums import Layout, Words
from splitfit_state.checkpoints import Checkpoints
from splitfit_state.database import Database

FORMAT = 1


class Pull(Struct, frozen=True):
    """Whole and not masked, whatever the reply that carried it was."""

    receipt: bytes
    began: int
    layout: Layout
    words: Words


class DeviceRecord(Struct, frozen=True, kw_only=True):
    format: int
    terms: bytes
    """A digest of the job's options and analyst."""
    data: bytes
    """The fingerprint of the table that gave the first summed reply."""
    asked: bytes
    """The digest of the sweep that `reply` answers."""
    reply: Reply
    counted: Pull | None = None
    pending: Pull | None = None
    """That of `reply`. Only the next sweep says whether it was counted."""
    overflows: int = 0
    """Replies in a row that were out of range."""
    snapshot: bytes = b""
    """Where the rows of `data` are in the device's files."""

    def pull_named_by(self, ask: Ask) -> Pull | None:
        wanted = ask.counted, ask.sweep.began, ask.sweep.plan.pull_layout
        for pull in (self.pending, self.counted):
            if pull is not None and (pull.receipt, pull.began, pull.layout) == wanted:
                return pull
        return None


class Joined(Struct, frozen=True):
    """All that a device keeps until its first summed reply. A `DeviceRecord` reads as one too."""

    format: int
    snapshot: bytes = b""


class DeviceRecords:
    """By job. They share the audit's database, so that a reply costs one commit."""

    def __init__(self, journal: Database) -> None:
        self._checkpoints = Checkpoints(journal)

    def read(self, job: str) -> DeviceRecord | None:
        """One that is damaged is a lost one."""
        data = self._checkpoints.read(job)
        try:
            if from_bytes(data, Joined).format <= FORMAT:
                return from_bytes(data, DeviceRecord)
        except (msgspec.DecodeError, ValueError):
            return None
        raise SplitfitError("a later release began the job here; upgrade this device.")

    def snapshot(self, job: str) -> bytes:
        try:
            return from_bytes(self._checkpoints.read(job), Joined).snapshot
        except (msgspec.DecodeError, ValueError):
            return b""

    def has_only_joined(self, job: str) -> bool:
        try:
            return bool(self.snapshot(job)) and self.read(job) is None
        except SplitfitError:
            return False

    def write(self, job: str, record: DeviceRecord | Joined) -> None:
        self._checkpoints.write(job, list(to_runs(record)))
