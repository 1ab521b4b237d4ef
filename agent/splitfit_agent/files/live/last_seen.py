"""The snapshot of a site's latest reading, by which the next one can tell that a file has grown."""

from contextlib import suppress
from pathlib import Path

from splitfit_core.errors import InputError
from splitfit_state.folder import make_private, write_atomically

FILE = "last-read.msgpack"


class LastSeen:
    """It is only a clue, so a disk that fails to keep it fails no job."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._held = folder, b""

    def read(self) -> bytes:
        if not self._held and self._folder is not None:
            with suppress(OSError):
                self._held = (self._folder / FILE).read_bytes()
        return self._held

    def write(self, snapshot: bytes) -> None:
        if snapshot != self.read() and self._folder is not None:
            with suppress(OSError, InputError):
                make_private(self._folder)
                write_atomically(self._folder / FILE, snapshot, 0o600)
        self._held = snapshot
