"""How a site's file is read, in the words of both the command line and Python."""

from collections.abc import Iterable, Mapping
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
    return converted(chosen, ReadOptions)


def is_file(data: object) -> bool:
    return isinstance(data, str | PathLike)


def refuse_without_a_file(options: ReadOptions, data: Iterable[object]) -> None:
    # Text in memory has marks for a missing value too.
    if not any(map(is_file, data)):
        refuse_reading(msgspec.structs.replace(options, not_na=()))


def refuse_reading(options: ReadOptions) -> None:
    if options != DETECT:
        raise InputError("the reading options are for files, and none is given.")
