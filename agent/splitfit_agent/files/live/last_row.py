"""Whether a text file's last row is whole, as far as its bytes can tell."""

import codecs
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import numpy as np

from splitfit_agent.files.decoding import Text, marked_encoding
from splitfit_agent.files.formats import delimited, json_lines, libsvm
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.source import Source

# A stray quote further up is a fault of the file, and must not cost it all the rows below.
_MOST_LINES_IN_A_ROW = 100
_MAY_BE_IN_QUOTES = re.compile(r'(?<![^\W_]|")"(?:[^"]|"")*+\Z')
_CUT_PAIR = re.compile(r"\s\d+(:[-+.]?|:\S*[eE][-+]?)?\Z")


class Ending:
    """The last bytes of a file, and where its lines end."""

    def __init__(self, source: Source, tail: bytes, size: int, options: ReadOptions) -> None:
        """`tail` is the last of the source's `size` bytes."""
        self._source, self._size, self._options = source, size, options
        marked = marked_encoding(source)
        self._encoding = marked or options.encoding
        unit = _code_unit(self._encoding, source.opening())
        self._tail = tail[(len(tail) - size) % unit.itemsize :]
        self._start = size - len(self._tail)
        self._units = np.frombuffer(self._tail, unit, len(self._tail) // unit.itemsize)
        feeds, returns = self._units == ord("\n"), self._units == ord("\r")
        returns[:-1] &= ~feeds[1:]
        self._ends = self._start + (np.flatnonzero(feeds | returns) + 1) * unit.itemsize

    def complete(self, is_being_written: Callable[[], bool]) -> int:
        """The number of bytes that are whole rows."""
        ended = int(self._ends[-1]) if len(self._ends) else self._start
        last = self._between(ended, self._size).rstrip("\x1a")
        if ended and last.endswith("\0"):
            return ended  # A power cut leaves zeros where the last bytes should be.
        unended = bool(last.strip(" \t")) or (self._size - ended) % self._units.itemsize > 0
        if not unended and not self._may_be_in_quotes(ended):
            # What is blank may be the start of a row, and is then none yet.
            return ended or self._size
        opening = b"".join(islice(self._text(self._size).blocks(), 2))
        if json_lines.is_json(opening):
            # An object shows its own end. One that is the whole file is no log's last line.
            is_cut = unended and ended and not json_lines.is_record(last.encode())
            return ended if is_cut else self._size
        if unended and not is_being_written():
            return ended if ended and self._looks_cut(ended, last) else self._size
        if ended and self._may_be_in_quotes(ended) and (unended or is_being_written()):
            return self._before_open_quote(ended)
        return ended if unended else self._size

    def _looks_cut(self, ended: int, last: str) -> bool:
        """Whether it could not be the end of a finished file."""
        if self._units.itemsize > 1:
            if self._size % self._units.itemsize:
                return True
        elif _ends_inside_a_character(self._tail):
            return True
        if self._options.separator is None and libsvm.is_libsvm(self._text(ended).blocks()):
            return _CUT_PAIR.search(last.partition("#")[0].lstrip()) is not None
        if self._may_be_in_quotes(ended) and self._before_open_quote(ended) < ended:
            return False  # It is the last line of a longer row.
        return delimited.is_cut_short(self._text(ended), self._options, last.encode())

    def _may_be_in_quotes(self, end: int) -> bool:
        """Cheap, and often wrong when it says yes."""
        above = self._ends[self._ends <= end][: -_MOST_LINES_IN_A_ROW - 1]
        text = self._between(int(above[-1]) if len(above) else self._start, end)
        return _MAY_BE_IN_QUOTES.search(text) is not None

    def _before_open_quote(self, ended: int) -> int:
        lines = delimited.lines_in_open_quote(self._text(ended), self._options)
        if not lines:
            return ended
        # Blank lines at the end of a text are not counted.
        filled = np.flatnonzero(~np.isin(self._units, (ord("\n"), ord("\r"))))
        filled = self._start + filled * self._units.itemsize
        above = self._ends[self._ends <= filled[filled < ended][-1]]
        return int(above[-lines]) if lines <= min(len(above), _MOST_LINES_IN_A_ROW) else ended

    def _text(self, size: int) -> Text:
        return Text(self._source.up_to(size), self._encoding or "utf-8")

    def _between(self, start: int, end: int) -> str:
        """Good enough to find quotes and separators in."""
        data, unit = self._tail[start - self._start : end - self._start], self._units.dtype
        if unit.itemsize == 1:
            return data.decode(self._encoding or "utf-8", errors="replace")
        order = "be" if unit.str.startswith(">") else "le"
        return data.decode(f"utf-{8 * unit.itemsize}-{order}", errors="replace")


def _code_unit(encoding: str | None, opening: bytes) -> np.dtype[np.unsignedinteger]:
    name = codecs.lookup(encoding or "utf-8").name
    width = {"utf-16": 2, "utf-32": 4}.get(name[:6], 1)
    big = name.endswith("-be") or opening.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
    return np.dtype(f"{'>' if big else '<'}u{width}")


def _ends_inside_a_character(tail: bytes) -> bool:
    """A last é in a code page looks like that too, so there must be whole ones above it."""
    with suppress(UnicodeDecodeError):
        lines = tail.partition(b"\n")[2]
        text, used = codecs.utf_8_decode(lines, "strict", False)
        return used < len(lines) and not text.isascii()
    return False
