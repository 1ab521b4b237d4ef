"""Warnings of a reading: what it left out, and options that the formats have no use for."""

from collections.abc import Iterator, Mapping

from splitfit_agent.files.formats import labelled
from splitfit_agent.files.read_options import DETECT, ReadOptions
from splitfit_agent.tables.table import Table
from splitfit_core.columns.coding import quoted
from splitfit_core.job.declaration import flag

_WITH_CELLS = ("text", "Excel", "Parquet", "database", "JSON Lines", "JSON", *labelled.FORMATS)
_USED_BY = {
    "separator": ("text",),
    "decimal": _WITH_CELLS,
    "encoding": ("text", "JSON Lines", "JSON", "LIBSVM", *labelled.FORMATS),
    "sheet": ("Excel",),
    "skip": ("text", "Excel"),
    "header": ("text", "Excel"),
    "na": _WITH_CELLS,
    "rename": _WITH_CELLS,
    "recode": _WITH_CELLS,
    "last": _WITH_CELLS,
    "last_rows": (*_WITH_CELLS, "LIBSVM"),
}
_MEANT_FOR_ALL = ("na", "rename", "recode", "last", "last_rows")


def idle_reading(options: ReadOptions, tables: Mapping[str, Table]) -> Iterator[str]:
    """Among several formats, most options may be meant for only one."""
    for table in tables.values():
        yield from table.notes
    for name, formats in _USED_BY.items():
        if getattr(options, name) == getattr(DETECT, name):
            continue
        idle = {file: each.format for file, each in tables.items() if each.format not in formats}
        if idle and (len(idle) == len(tables) or name in _MEANT_FOR_ALL):
            given = "--no-header" if name == "header" else flag(name)
            kinds = " or ".join(sorted(set(idle.values())))
            yield f"{given} did nothing for {quoted(idle)}: it does not apply to {kinds} data."
