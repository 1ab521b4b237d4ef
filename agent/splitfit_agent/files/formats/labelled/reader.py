"""The process that runs pyreadstat: a file on its input, and its contents or a refusal out."""

import io
import sys
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import msgspec
import numpy as np
import pyreadstat

from splitfit_agent.files import file_limits
from splitfit_agent.files.decoding import utf8_or_western
from splitfit_agent.files.formats.labelled.contents import Contents, Variable, damaged
from splitfit_core.errors import InputError

_FAULTS = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, LookupError)
_CARD = 80
"""SAS transport files are written in records of this length."""
# The cells that the limits allow fit in this, and text that a file repeats without end does not.
_LEAST_MEMORY, _MEMORY_PER_BYTE = 2**31, 500


class _Watched(io.BytesIO):
    """ReadStat takes the end of some files for the end of their data, wherever it comes."""

    unmet: tuple[int, bytes] | None = None
    """The first read that fell short: how much it asked for, and what it got."""

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        if self.unmet is None and size is not None and len(data) < size:
            self.unmet = size, data
        return data


def contents_of(data: bytes, kind: str, package: str, stated: str) -> Contents:
    def read(file: io.BytesIO, **options: object) -> Any:
        reader = getattr(pyreadstat, f"read_{kind}")
        return reader(file, output_format="dict", disable_datetime_conversion=True, **options)

    if kind == "xport" and data.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("it holds several SAS data sets; export each to a file of its own.")
    # Latin-1 keeps each byte as it is.
    as_bytes = {"encoding": "ISO-8859-1"}
    try:
        missing = {"user_missing": True} if kind == "sav" else {}
        _, header = read(io.BytesIO(data), metadataonly=True, **as_bytes, **missing)
        file_limits.check_cells(header.number_rows or 0, header.number_columns, len(data))
        encoding, own = None, "utf-8"
        if kind in ("sav", "sas7bdat") or (kind == "dta" and _is_unicode_stata(data)):
            with suppress(*_FAULTS):
                _, declared = read(io.BytesIO(data), metadataonly=True, **missing)
                own = declared.file_encoding or own
                if kind == "dta" or declared.file_encoding:
                    columns, described = read(file := _Watched(data))
                    header, encoding = declared, own.lower()
        if encoding is None:
            columns, described = read(file := _Watched(data), **as_bytes)
    except InputError:
        raise
    except _FAULTS:
        raise damaged(package) from None
    if _is_cut_short(data, kind, file.unmet):
        raise damaged(package)
    file_limits.check_cells(described.number_rows or 0, len(columns), len(data))
    decode = cache(
        lambda text: _decoded(text, own, stated) if encoding is None else _composed(text)
    )
    variables = [
        _variable(name, values, described, header.missing_ranges.get(name, []), decode)
        for name, values in columns.items()
    ]
    texts = (each.values for each in variables if isinstance(each.values, list))
    file_limits.check_unpacked(sum(len(cell or "") for each in texts for cell in each), len(data))
    guessed = f"{own.lower()}, or else {stated or 'cp1252; see --encoding'}"
    return Contents(variables, encoding or guessed)


def _is_unicode_stata(data: bytes) -> bool:
    return data.startswith(b"<stata_dta>") and b"<release>117<" not in data[:64]


def _is_cut_short(data: bytes, kind: str, unmet: tuple[int, bytes] | None) -> bool:
    if kind == "xport":
        # It does not count its rows. After the last, there are only blanks to fill a record.
        return bool(len(data) % _CARD or (unmet and unmet[1].strip(b" ")))
    if kind == "dta" and data.startswith(b"<"):
        return b"</stata_dta>" not in data[-_CARD:]
    # Tables of labels come last, and each begins with its length, in four bytes or two.
    return kind == "dta" and unmet not in (None, (4, b""), (2, b""))


def _variable(
    name: str,
    values: list[Any],
    described: Any,
    missing: list[dict[str, Any]],
    decode: Callable[[str], str],
) -> Variable:
    stored = described.readstat_variable_types[name]
    is_text = stored == "string"
    labels = [
        (decode(code) if is_text else float(code), decode(label).strip())
        for code, label in described.variable_value_labels.get(name, {}).items()
        # The label of a number's .a has the code "a".
        if isinstance(code, str) == is_text and label.strip()
        if not any(each["lo"] <= code <= each["hi"] for each in missing)
    ]
    cells: bytes | list[str | None]
    if is_text:
        cells = [decode(value) if value else None for value in values]
    else:
        cells = np.array(values, np.float64).tobytes()
    display = described.original_variable_types.get(name) or ""
    return Variable(decode(name or ""), cells, labels, display, stored == "float")


def _decoded(text: str, own: str, stated: str) -> str:
    """Cell by cell, so that a stray byte in one changes no other."""
    data = text.encode("latin-1")
    try:
        return _composed(data.decode(own))
    except (UnicodeDecodeError, LookupError):
        return _composed(data.decode(stated, "replace") if stated else utf8_or_western(data))


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _limit_memory(size: int) -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        most = _LEAST_MEMORY + _MEMORY_PER_BYTE * size
        resource.setrlimit(resource.RLIMIT_DATA, (most, most))
        # A crash must not leave the rows in a core file.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def main(kind: str, package: str, stated: str) -> None:
    data = sys.stdin.buffer.read()
    _limit_memory(len(data))
    answer: Contents | str
    try:
        answer = contents_of(data, kind, package, stated)
    except InputError as error:
        answer = str(error)
    sys.stdout.buffer.write(msgspec.msgpack.encode(answer))


if __name__ == "__main__":
    main(*sys.argv[1:])
