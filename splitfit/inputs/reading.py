"""How a site's file is read, in the words of both the command line and Python."""

from collections.abc import Collection, Iterable, Mapping
from os import PathLike

import msgspec

from splitfit.inputs.converting import converted, names_of, plain, refuse_unknown
from splitfit.inputs.keywords import Reading
from splitfit_agent.files.read_options import DETECT, ReadOptions
from splitfit_core.errors import InputError
from splitfit_core.text import as_read


def read_options(reading: Mapping[str, object]) -> ReadOptions:
    refuse_unknown(reading, Reading.__optional_keys__)
    chosen = plain(reading)
    for marks in ("na", "not_na"):
        chosen[marks] = [as_read(mark) for mark in names_of(chosen.get(marks, ()))]
    if isinstance(chosen.get("sheet"), str):
        chosen["sheet"] = as_read(chosen["sheet"])
    chosen["rename"] = _pairs(chosen.get("rename", {}), 'rename={"Alter": "age"}')
    example = 'recode={"sex": {1: "F", 2: "M"}}'
    chosen["recode"] = [
        (_word(column), *pair)
        for column, levels in _mapping(chosen.get("recode", {}), example).items()
        for pair in _pairs(levels, example)
    ]
    return converted(chosen, ReadOptions)


def _mapping(given: object, example: str) -> Mapping[object, object]:
    if not isinstance(given, Mapping):
        raise InputError(f"an option has the wrong type: give a mapping, as in {example}.")
    return given


def _pairs(given: object, example: str) -> list[tuple[str, str]]:
    return [(_word(old), _word(new)) for old, new in _mapping(given, example).items()]


def _word(value: object) -> str:
    if isinstance(value, Collection) and not isinstance(value, str):
        raise InputError(f"rename and recode take one name or level at a time, and not {value}.")
    return "" if value is None else as_read(names_of([value])[0])


def is_file(data: object) -> bool:
    return isinstance(data, str | PathLike)


def refuse_without_a_file(options: ReadOptions, data: Iterable[object]) -> None:
    # Text in memory has marks for a missing value too.
    if not any(map(is_file, data)):
        refuse_reading(msgspec.structs.replace(options, not_na=()))


def refuse_reading(options: ReadOptions) -> None:
    if options != DETECT:
        raise InputError("the reading options are for files, and none is given.")
