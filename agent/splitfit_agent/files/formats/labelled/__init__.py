"""Stata, SPSS and SAS files, whose variables have value labels and declared missing values."""

import os
import re
import subprocess
import sys
from collections.abc import Sequence

import msgspec
import polars as pl

from splitfit_agent.files.formats.labelled import cells
from splitfit_agent.files.formats.labelled.contents import Contents, Kind, damaged
from splitfit_agent.files.named_header import places
from splitfit_agent.files.raw_table import RawTable
from splitfit_agent.files.read_options import ReadOptions
from splitfit_core.errors import InputError
from splitfit_core.libraries import require

_MAGIC: dict[Kind, bytes] = {
    # Before Stata 13: the release, the byte order and a 1.
    "dta": rb"<stata_dta><header>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]@\(#\)|\$FL[23].{60}[\x02\x03\0]\0\0[\x02\x03\0]",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "xport": rb"HEADER RECORD\*{7}LIB(RARY|V8   ?) ?HEADER RECORD",
}
_PACKAGES = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
FORMATS = ("Stata", "SPSS", "SAS")

# Far beyond what a sound file takes. A damaged one must not hold its agent for ever.
_LEAST_SECONDS, _SECONDS_PER_BYTE = 120, 1e-5


def kind_of(opening: bytes) -> Kind | None:
    return next((kind for kind, magic in _MAGIC.items() if re.match(magic, opening, re.S)), None)


def parse(data: bytes, options: ReadOptions) -> RawTable:
    package, contents = _read(data, options)
    columns, doubts = [], {}
    for variable in contents.variables:
        column, doubt = cells.cells_of(variable, package, options.na)
        columns.append(column)
        if doubt:
            doubts[variable.name] = doubt
    names = [variable.name for variable in contents.variables]
    rows = pl.int_range(1, len(columns[0]) + 1 if columns else 1, eager=True)
    form = {"format": package, "encoding": contents.encoding}
    return RawTable(names, lambda: [columns], rows, form, cells.partly_labelled(doubts))


def named_columns(
    data: bytes, options: ReadOptions, names: Sequence[str]
) -> tuple[list[str], dict[int, pl.Series]]:
    package, contents = _read(data, options)
    header = [variable.name for variable in contents.variables]
    return header, {
        at: cells.each_cell_of(contents.variables[at], package, options.na)
        for at in places(header, names)
    }


def _read(data: bytes, options: ReadOptions) -> tuple[str, Contents]:
    """In a process of its own, since ReadStat is C and a damaged file can crash it."""
    kind = kind_of(data)
    assert kind is not None
    package = _PACKAGES[kind]
    require(f"reading {package}", "pyreadstat")
    # -P keeps files in the working folder from standing in for libraries.
    command = [sys.executable, "-P", "-m", f"{__name__}.reader", kind, package]
    inherited = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    try:
        done = subprocess.run(
            [*command, options.encoding or ""],
            input=data,
            capture_output=True,
            env=os.environ | inherited,
            timeout=_LEAST_SECONDS + _SECONDS_PER_BYTE * len(data),
            check=True,
        )
    except subprocess.TimeoutExpired:
        raise damaged(package) from None
    except subprocess.CalledProcessError as error:
        fault = f"the reader of {package} files failed on it, so it may be damaged"
        cause = error.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(
            f"{fault} ({cause or f'status {error.returncode}'}).", shareable=f"{fault}."
        ) from None
    answer: Contents | str = msgspec.msgpack.decode(done.stdout, type=Contents | str)
    if isinstance(answer, str):
        raise InputError(answer)
    return package, answer
