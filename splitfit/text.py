"""Text for people. It is plain, so that it reads the same on a terminal and in a log."""

import unicodedata
from collections.abc import Sequence


def as_read(name: str) -> str:
    """Trimmed and composed, as the names and cells of a file are."""
    return unicodedata.normalize("NFC", name.strip())


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Rows of equally many cells, in columns."""
    from rich.cells import cell_len

    safe = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) + 2 for column in zip(*safe, strict=True)]

    def padded(cell: str, width: int) -> str:
        return cell + " " * (width - cell_len(cell))

    return "\n".join("".join(map(padded, row, widths)).rstrip() for row in safe)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
