"""The recent rows that a site's owner keeps to."""

import time
from dataclasses import dataclass
from datetime import datetime

from msgspec import Struct

from splitfit_agent.files.logs.times import seconds_of
from splitfit_agent.files.read_options import ReadOptions
from splitfit_core.columns.coding import quoted
from splitfit_core.text import counted

_CLOCKS_DIFFER = 2 * 86400
"""Seconds by which a row's time may be ahead of its file's, as under a mistaken time zone."""
_CLOCK_WAS_SET = 1e9
"""A file's time before this says nothing: archives and devices with no clock give 1970 or 1980."""


class Window(Struct, frozen=True):
    """Fixed in time, so that the same bytes always give the same rows."""

    rows: int | None = None
    column: str = ""
    since: float = 0.0
    """Seconds since 1970."""

    @classmethod
    def now(cls, options: ReadOptions) -> "Window":
        if options.time_column is None:
            return cls(options.last_rows)
        column = options.name_in_file(options.time_column)
        return cls(options.last_rows, column, time.time() - options.last_seconds)

    def __bool__(self) -> bool:
        return self.rows is not None or bool(self.column)

    def __str__(self) -> str:
        rows = "the rows" if self.rows is None else f"the last {counted(self.rows, 'row')}"
        if not self.column:
            return rows
        start = datetime.fromtimestamp(max(self.since, 0))
        return f'{rows} with "{self.column}" from {start:%Y-%m-%d %H:%M:%S} on'

    def excludes_file(self, modified: float) -> bool:
        return bool(self.column) and _CLOCK_WAS_SET < modified < self.since - _CLOCKS_DIFFER


@dataclass
class Sieve:
    """Judges one file's rows by their times, each alone, and remembers what the owner must hear."""

    window: Window
    unreadable: int = 0
    _first_unreadable: tuple[int, str] = (0, "")

    def admits(self, row: int, cell: str) -> bool:
        moment = seconds_of(cell)
        if moment is None:
            if not self.unreadable:
                self._first_unreadable = row, cell
            self.unreadable += 1
            return False
        return moment >= self.window.since

    def notes(self, file: object) -> tuple[str, ...]:
        if not self.unreadable:
            return ()
        row, cell = self._first_unreadable
        return (
            f'Left out {counted(self.unreadable, "row")} of "{file}" with no readable time in '
            f'"{self.window.column}", first in row {row} ({quoted([cell])}); write a time as '
            "2024-12-31 23:59:59, or as seconds since 1970.",
        )
