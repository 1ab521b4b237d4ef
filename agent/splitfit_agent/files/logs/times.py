"""A row's time, from its own cell alone. What could be read two ways is not read."""

import re
from datetime import datetime

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = [
    re.compile(rf"(?:[a-z]+day,? |[a-z]{{3}},? )?{date}(?:[T:,\s]+(?P<clock>.*))?", re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        # Only with points is the day always first.
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        rf"(?P<day>\d\d?)[-/ ]{_NAMED}[-/ ](?P<year>\d{{4}})",
        rf"{_NAMED} +(?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
_CLOCK = re.compile(r"(\d\d?)(:[\d:.,]+)?\s*([AP]M)?\s*(UTC|GMT|Z)?\s*([-+]\d[\d:]+)?")
_COMPACT = re.compile(r"((?:19|20)\d{6})(\d{6})?")
_EARLIEST_COUNT, _LATEST_COUNT = 1e8, 1e11
"""Seconds since 1970, from 1973 on. A larger count is of milliseconds, or of a smaller unit."""


def seconds_of(cell: str) -> float | None:
    """Since 1970. A time with no zone is on this machine's clock."""
    cell = cell.strip()
    try:
        if compact := _COMPACT.fullmatch(cell):
            return datetime.fromisoformat(f"{compact[1]}T{compact[2] or '00'}").timestamp()
        if cell.replace(".", "", 1).isdigit() or "e+" in cell.lower():
            return _from_count(float(cell))
        try:
            return datetime.fromisoformat(cell).timestamp()
        except ValueError:
            return datetime.fromisoformat(_as_iso(cell)).timestamp()
    except (ValueError, OverflowError, OSError):
        return None


def _from_count(count: float) -> float | None:
    units = (count / 1000**power for power in range(4))
    return next((each for each in units if _EARLIEST_COUNT <= each < _LATEST_COUNT), None)


def _as_iso(cell: str) -> str:
    date = next(filter(None, (each.fullmatch(cell) for each in _DATES)), None)
    clock = date and _CLOCK.fullmatch((date["clock"] or "0").upper())
    if not date or not clock:
        return ""
    month = date["month"] if date["month"].isdigit() else _MONTHS.index(date["month"].lower()) + 1
    hour, rest, half, zone, offset = clock.groups("")
    hours = int(hour) % 12 + 12 * (half == "PM") if half else int(hour)
    zone = offset or ("Z" if zone else "")
    return f"{date['year']}-{month:0>2}-{date['day']:0>2}T{hours:02}{rest}{zone}"
