"""The text of an option, as the value that it means."""

import csv
import re
from itertools import accumulate

from typer import Context

from splitfit_core.errors import InputError
from splitfit_core.text import as_read

Names = list[str] | None

_SECONDS_IN = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
_TERM = re.compile(r"\b(ns|cut|poly|I)\(")
_SHIELD = "\N{OBJECT REPLACEMENT CHARACTER}"


def typed_flags(context: Context) -> set[str]:
    """Those on the command line itself."""
    sources = {name: context.get_parameter_source(name) for name in context.params}
    return {name for name, source in sources.items() if source and source.name == "COMMANDLINE"}


def listed(flag: str, uses: Names) -> tuple[str, ...]:
    names = tuple(filter(None, split(uses)))
    # An empty list would quietly mean the default, such as every column.
    if uses and not names:
        raise InputError(f"{flag} is given, but lists nothing.")
    return names


def once(flag: str, advice: str, uses: Names) -> str | None:
    if uses and len(uses) > 1:
        raise InputError(f"{flag} is given more than once; {advice}.")
    return uses[0] if uses else None


def split(uses: Names) -> tuple[str, ...]:
    """Each use of a flag is a row of CSV, so a name with a comma goes in double quotes."""
    lines = (_shielded(text.replace("\n", " "), ",") for text in uses or ())
    names = (name for row in csv.reader(lines, skipinitialspace=True) for name in row or [""])
    return tuple(dict.fromkeys(as_read(name.replace(_SHIELD, ",")) for name in names))


def _shielded(text: str, mark: str) -> str:
    """With no such mark in the brackets of a formula's term, such as ns(bmi, df = 4)."""
    if not _TERM.search(text):
        return text
    depths = accumulate((each in "([") - (each in ")]") for each in text)
    pairs = zip(text, depths, strict=True)
    return "".join(_SHIELD if each == mark and depth > 0 else each for each, depth in pairs)


def seconds(flag: str, text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([smhd]?)", text.strip().lower())
    if match is None:
        raise InputError(f'{flag} takes a time such as 90s, 15m, 24h or 7d, and not "{text}".')
    return float(match[1]) * _SECONDS_IN[match[2]]


def groups(uses: Names) -> dict[str, tuple[str, ...]]:
    parts = [text.partition("=") for text in uses or ()]
    named = {as_read(name): listed("--group", [columns]) for name, _, columns in parts if columns}
    if len(named) < len(parts):
        raise InputError(
            "each --group takes its own name and its columns, as in size=height,weight."
        )
    return named


def references(uses: Names) -> dict[str, str]:
    parts = [(text, _shielded(text, "=").find("=")) for text in uses or ()]
    named = {as_read(t[:at]): as_read(t[at + 1 :]) for t, at in parts if 0 < at < len(t) - 1}
    if len(named) < len(parts):
        raise InputError("each --reference takes its own column and a level, as in sex=M.")
    return named


def limits(flag: str, uses: Names) -> dict[str, float]:
    parts = (text.rpartition("=") for text in uses or ())
    try:
        return {as_read(column): float(number) for column, _, number in parts}
    except ValueError:
        raise InputError(f"{flag} takes a number, or COL=number.") from None
