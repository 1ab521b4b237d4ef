"""A file's bytes, unpacked if it is compressed, in blocks and as often as they are wanted."""

import copy
import gzip
import hashlib
import io
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from splitfit_agent.files import file_limits
from splitfit_agent.files.marks import Mark, rotations_of, stamp_of
from splitfit_agent.files.source.compression import compression_of, cut_short, pieces
from splitfit_core.errors import AbsentError, InputError

# Reading holds several copies of a block, which shows in a small agent's peak memory.
BLOCK_BYTES = 2**17
_CHANGED = "it changed as it was read; write it under another name, then rename it."


class ChangedError(InputError):
    """Two passes over the file would not have seen the same bytes."""


class MissingError(AbsentError):
    """There is no such file, which may be so only for a moment."""


class Source:
    """One pass at a time: a new one takes the file from the last."""

    def __init__(self, file: io.BufferedIOBase, size: int, version: tuple[int, ...] = ()) -> None:
        """A pipe has no `version`."""
        self._file, self._size, self._version = file, size, version
        self.compression = compression_of(file)
        self.packed = self.compression is not None
        self._end = None if self.packed else size
        self.mark: Mark | None = None

    def up_to(self, size: int) -> "Source":
        """Its first bytes, counted unpacked."""
        part = copy.copy(self)
        part._end = size
        return part

    def blocks(self) -> Iterator[bytes]:
        try:
            yield from self.available()
        except EOFError:
            raise cut_short("gzip") from None

    def available(self) -> Iterator[bytes]:
        """Like `blocks`, but gzip that stops short gives all that it has, and then EOFError."""
        end = file_limits.MOST_BYTES + 1 if self._end is None else self._end
        unpacked, size, block = pieces(self._file, self.compression), 0, bytearray()
        try:
            while size < end and (piece := next(unpacked, None)) is not None:
                block += piece[: end - size]
                size = min(size + len(piece), end)
                if self.packed:
                    file_limits.check_unpacked(size, self._size)
                while len(block) >= BLOCK_BYTES:
                    yield bytes(block[:BLOCK_BYTES])
                    del block[:BLOCK_BYTES]
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            if not isinstance(error, EOFError) and not self._ends_in_half_a_magic_number():
                raise cut_short("gzip") from None
            if block:
                yield bytes(block)
            raise EOFError from None
        if block:
            yield bytes(block)

    def opening(self) -> bytes:
        return next(self.blocks(), b"")

    def whole(self) -> bytes:
        whole = io.BytesIO()
        whole.writelines(self.blocks())
        return whole.getvalue()

    def holds(self, mark: Mark) -> bool:
        """Whether it begins with the marked bytes."""
        if not self.packed and self._size < mark.size:
            return False
        digest = hashlib.sha256()
        with suppress(InputError):
            for block in self.up_to(mark.size).blocks():
                digest.update(block)
        return digest.digest() == mark.digest

    @contextmanager
    def again(self, path: Path) -> Iterator["Source"]:
        """The same bytes, after the file has been closed."""
        if not self._version:
            assert isinstance(self._file, io.BytesIO)
            yield Source(io.BytesIO(self._file.getvalue()), self._size)
            return
        with opened(path, self.mark) as source:
            if self.mark is None and source._version != self._version:
                raise ChangedError(_CHANGED)
            yield source

    def _ends_in_half_a_magic_number(self) -> bool:
        """That of a further gzip member."""
        self._file.seek(-1, os.SEEK_CUR)
        return self._file.read(2) == b"\x1f"


@contextmanager
def opened(path: Path, mark: Mark | None = None) -> Iterator[Source]:
    """All of it, which must then not change; or up to a mark, wherever rotation has taken it."""
    with explaining(), ExitStack() as reading:
        if mark is not None:
            yield _marked(path, mark, reading)
            return
        file = reading.enter_context(path.open("rb"))
        status = os.fstat(file.fileno())
        file_limits.check_size(status.st_size)
        if stat.S_ISREG(status.st_mode):
            # Even after an error, which may come of the change.
            reading.callback(_refuse_change, status, file.fileno())
            yield Source(file, status.st_size, (status.st_size, status.st_mtime_ns))
        else:  # A pipe can be read only once.
            data = file.read()
            yield Source(io.BytesIO(data), len(data))


@contextmanager
def explaining() -> Iterator[None]:
    """The system's errors, as the input's."""
    try:
        yield
    except OSError as error:
        kind = MissingError if isinstance(error, FileNotFoundError) else InputError
        raise kind(f"{str(error.strerror).lower()}.") from None


def _marked(path: Path, mark: Mark, reading: ExitStack) -> Source:
    for place in _places(path, mark):
        with suppress(OSError), ExitStack() as trying:
            file = trying.enter_context(place.open("rb"))
            stamp = stamp_of(os.fstat(file.fileno()))
            source = Source(file, stamp[1], stamp).up_to(mark.size)
            if stamp == mark.stamp or source.holds(mark):
                source.mark = mark
                trying.callback(_refuse_rewriting, source, mark, file.fileno())
                reading.push(trying.pop_all())
                return source
    if not path.is_fifo():
        path.open("rb").close()  # If it is missing or forbidden, that is the cause.
    raise ChangedError(_CHANGED)


def _places(path: Path, mark: Mark) -> Iterator[Path]:
    if path.is_file():
        yield path
    # Twice, as a rotation may be renaming or compressing them just now.
    for _ in range(2):
        yield from rotations_of(path, mark.stamp[0])


def _refuse_rewriting(source: Source, mark: Mark, descriptor: int) -> None:
    if stamp_of(os.fstat(descriptor)) != source._version and not source.holds(mark):
        raise ChangedError(_CHANGED)


def _refuse_change(before: os.stat_result, descriptor: int) -> None:
    now = os.fstat(descriptor)
    if (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
        raise ChangedError(_CHANGED)
