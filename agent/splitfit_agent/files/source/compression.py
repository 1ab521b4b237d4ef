"""The ways in which one file may be packed, and its bytes unpacked a piece at a time."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Protocol

from splitfit_core.errors import InputError
from splitfit_core.libraries import require

_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "xz": rb"\xfd7zXZ\0",
    # pzstd begins with a frame that is to be skipped.
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK\x03\x04|PK\x05\x06",
}
_OF_A_WORKBOOK = re.compile(r"\[Content_Types\]\.xml|mimetype|xl/workbook\.\w+")
_DEBRIS = re.compile(r"__MACOSX/.*|(.*/)?(\.DS_Store|\._[^/]*|Thumbs\.db)|.*/")
# zstd unpacks all that it is given at once, and so little comes to 32 MiB at most.
_FED_BYTES = 2**10
_PIECE_BYTES = 2**17
# Enough for `xz -9` and `zstd --long`. A header could ask for any amount.
_MOST_WINDOW = 2**28


class _Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, /) -> bytes: ...


def cut_short(compression: str) -> InputError:
    return InputError(f"its {compression} data is damaged or cut short.")


def compression_of(file: io.BufferedIOBase) -> str | None:
    file.seek(0)
    opening = file.read(6)
    found = next((name for name, magic in _MAGIC.items() if re.match(magic, opening)), None)
    return None if found == "zip" and _is_workbook(file) else found


def pieces(file: io.BufferedIOBase, compression: str | None) -> Iterator[bytes]:
    """Only gzip, in which logs are written, raises its library's errors. The rest must be whole."""
    file.seek(0)
    if compression == "zip":
        return _zip(file)
    if compression == "xz":
        import lzma

        return _streams(
            file, "xz", lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ, _MOST_WINDOW), lzma.LZMAError
        )
    if compression == "zstd":
        require("reading zstd", "zstandard")
        import zstandard

        context = zstandard.ZstdDecompressor(max_window_size=_MOST_WINDOW)
        return _streams(file, "zstd", context.decompressobj, zstandard.ZstdError)
    stream = gzip.GzipFile(fileobj=file, mode="rb") if compression else file
    # `read` would lose what it had gathered when it came to an error.
    return iter(lambda: stream.read1(_PIECE_BYTES), b"")


def _streams(
    file: io.BufferedIOBase, name: str, begin: Callable[[], _Decompressor], fault: type[Exception]
) -> Iterator[bytes]:
    """The libraries' own readers pass over a damaged second stream, or a missing end."""
    stream = None
    try:
        while data := file.read(_FED_BYTES):
            # Zeros may pad one stream from the next.
            while data := data if stream else data.lstrip(b"\0"):
                stream = stream or begin()
                yield stream.decompress(data)
                data, stream = (stream.unused_data, None) if stream.eof else (b"", stream)
    except fault as error:
        if "memory" in str(error).lower():
            raise InputError(
                f"its {name} data needs over {_MOST_WINDOW >> 20} MiB to unpack; unpack it first."
            ) from None
        raise cut_short(name) from None
    if stream:
        raise cut_short(name)


def _is_workbook(file: io.BufferedIOBase) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return any(map(_OF_A_WORKBOOK.fullmatch, archive.namelist()))
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        return False


def _zip(file: io.BufferedIOBase) -> Iterator[bytes]:
    try:
        with zipfile.ZipFile(file) as archive, archive.open(_only_file(archive)) as stream:
            yield from iter(lambda: stream.read(_PIECE_BYTES), b"")
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OSError):
        raise InputError(
            "it is not an Excel workbook or a zip archive, or is damaged or cut short."
        ) from None


def _only_file(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    files = [each for each in archive.infolist() if not _DEBRIS.fullmatch(each.filename)]
    if len(files) != 1:
        raise InputError(
            f"it is a zip of {len(files)} files, and not of one; unpack it, and give the file "
            "or the folder."
        )
    if files[0].flag_bits & 1:
        raise InputError("its zip data is locked by a password; unpack it first.")
    # Python unpacks the other methods with no bound on one piece.
    if files[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("its zip data is packed by a method other than Deflate; unpack it first.")
    return files[0]
