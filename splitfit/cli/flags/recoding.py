"""The text of --rename and --recode, in which double quotes keep a comma, a colon or an =."""

import re
from collections.abc import Mapping

from splitfit.cli.flags.values import Names
from splitfit_core.errors import InputError

_QUOTED = r'\s*"(?:[^"]|"")*"\s*'
_WORD = rf'({_QUOTED}|[^",=]*)'
_PAIR = re.compile(f"{_WORD}={_WORD}")
_PAIRS = re.compile(f"{_PAIR.pattern}(?:,{_PAIR.pattern})*")
_COLUMN = re.compile(rf'({_QUOTED}|[^",=:]*):(.*)', re.DOTALL)


def renamings(uses: Names) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in uses or ():
        _add(found, text, "--rename", "OLD=NEW, as in Alter=age,Geschlecht=sex")
    return found


def recodings(uses: Names) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = {}
    for text in uses or ():
        parts = _COLUMN.fullmatch(text)
        column, pairs = parts.groups() if parts else ("", "")
        levels = found.setdefault(_bare(column), {})
        _add(levels, pairs, "--recode", "a column and its levels, as in sex:1=F,2=M")
    return found


def as_typed(flag: str, table: Mapping[str, object]) -> list[str]:
    """The uses of that flag which say what a table of the settings does."""
    if flag == "rename":
        return [_pair(old, new, "[rename]") for old, new in table.items()]
    uses = []
    for column, levels in table.items():
        if not isinstance(levels, Mapping):
            raise InputError("each column to recode needs its own table, such as [recode.sex].")
        place = f"[recode.{column}]"
        uses += [f"{_quoted(column)}:{_pair(old, new, place)}" for old, new in levels.items()]
    return uses


def _add(found: dict[str, str], text: str, flag: str, form: str) -> None:
    if not _PAIRS.fullmatch(text):
        raise InputError(f"{flag} takes {form}; put double quotes round a word with , : or =.")
    for old, new in (map(_bare, pair) for pair in _PAIR.findall(text)):
        if found.setdefault(old, new) != new:
            raise InputError(f'{flag} has "{old}" twice, as "{found[old]}" and as "{new}".')


def _pair(old: str, new: object, place: str) -> str:
    if isinstance(new, bool) or not isinstance(new, str | int):
        raise InputError(
            f'"{old}" in {place} must be text in quotes; a key with a point needs quotes too.'
        )
    return f"{_quoted(old)}={_quoted(str(new))}"


def _quoted(word: str) -> str:
    return '"' + word.replace('"', '""') + '"'


def _bare(word: str) -> str:
    word = word.strip()
    return word[1:-1].replace('""', '"') if word.startswith('"') else word
