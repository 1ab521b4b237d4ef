"""The bytes of a text file, in any encoding and with any line ends, as UTF-8."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from splitfit_agent.files import file_limits
from splitfit_agent.files.source import Source
from splitfit_core.errors import InputError, NoRowsError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNMARKED = {rb"([^\0]\0){4}": "utf-16-le", rb"(\0[^\0]){4}": "utf-16-be"}

# Other code pages, read as Windows-1252, give runs of accents, or signs inside words.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f]{3,}|[£¥¤¦§¨©ª¬¯¸¹¼½¾×÷ƒ†‡ˆ‰‹›˜Ÿ³](?=[^\W\d])|(?<=[a-z])[¹¿¡£¥¼¾Ÿ]"
    r"|[^\0-\x7f][‚ƒ„†‡ˆ‰‹›˜¦¨¬¯¸]"
)


def marked_encoding(source: Source) -> str | None:
    """The one that its first bytes show, if they do."""
    opening = source.opening()
    for mark, name in _MARKS.items():
        if opening.startswith(mark):
            return name
    return next((name for pattern, name in _UNMARKED.items() if re.match(pattern, opening)), None)


def encoding_of(source: Source, stated: str | None) -> str | None:
    """None if it is not UTF-8 throughout, and nothing says what it is."""
    if marked := marked_encoding(source):
        return marked
    # One --encoding serves all the files of a fit, and only some of them may need it.
    try:
        return stated if any("\0" in text for text in _decoded(source, "utf-8")) else "utf-8"
    except UnicodeDecodeError:
        return stated


class Text:
    """What cannot be decoded leaves a mark, which is refused if its column is used."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self._source, self._encoding = source, encoding

    def lines(self) -> Iterator[bytes]:
        return chain.from_iterable(map(io.BytesIO, self.blocks()))

    def blocks(self) -> Iterator[bytes]:
        """Whole lines, each of which ends in a line feed. Blank lines at the end are left out."""
        held: list[str] = []
        begun = False
        for text in map(self._tidied, self._whole_lines()):
            # What is blank waits for what follows. DOS ends a file with Ctrl-Z.
            if text.strip("\n\x1a") and (begun or text.rstrip("\n\x1a").strip()):
                if begun:
                    yield _encoded(held)
                    held = []
                begun = True
            held.append(text)
        if not begun:
            raise NoRowsError("it is empty.")
        yield _encoded(["".join(held).rstrip("\n\x1a"), "\n"])

    def _whole_lines(self) -> Iterator[str]:
        rest = ""
        # Latin-1 keeps each byte as it is, until its line is whole.
        for text in _decoded(self._source, self._encoding or "latin-1", errors="replace"):
            rest += text
            # A carriage return at the very end may yet be followed by a line feed.
            end = (rest.rfind("\n") + 1) or (rest.rstrip("\r").rfind("\r") + 1)
            file_limits.check_line(len(rest) - end)
            if end:
                yield rest[:end]
                rest = rest[end:]
        yield rest

    def _tidied(self, text: str) -> str:
        if self._encoding is None:
            lines = text.encode("latin-1").splitlines(keepends=True)
            text = "".join(map(utf8_or_western, lines))
        if "\0" in text:
            raise InputError(
                "it is not text, or in any known format; if it is text, give its --encoding."
            )
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "")
        return re.sub(r"\r\r?\n?(?<=\n)|\r", "\n", text) if "\r" in text else text


def _decoded(source: Source, encoding: str, errors: str = "strict") -> Iterator[str]:
    name = codecs.lookup(encoding).name
    if name in ("utf-16", "utf-32") and not source.opening().startswith(tuple(_MARKS)):
        # Python's decoder of blocks insists on a mark.
        name += "-le"
    try:
        yield from codecs.iterdecode(source.blocks(), name, errors)
    except UnicodeError:
        if errors == "strict":
            raise
        raise InputError(f"it is not {encoding}; give another --encoding.") from None


def _encoded(texts: list[str]) -> bytes:
    data = "".join(texts).encode(errors="replace")
    if len(data) > file_limits.LONGEST_LINE:
        file_limits.check_line(max(map(len, io.BytesIO(data))))
    return data


def utf8_or_western(line: bytes) -> str:
    """Line by line, so that a stray byte in one row changes no other."""
    with suppress(UnicodeDecodeError):
        return line.decode()
    return _NOT_WESTERN.sub("\N{REPLACEMENT CHARACTER}", line.decode("cp1252", errors="replace"))
