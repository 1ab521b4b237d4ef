"""A result's table as CSV that is safe to open in a spreadsheet."""

import csv
import io
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from msgspec.structs import astuple

from splitfit.outputs import result_file, summary_text
from splitfit_core.columns.coding import is_number
from splitfit_core.errors import InputError
from splitfit_core.results.evaluation import Evaluation, RiskBin
from splitfit_core.results.model import ModelResult
from splitfit_core.results.precision import Edge, Precision
from splitfit_core.results.result import Result, kind_of
from splitfit_core.results.shown import model_table
from splitfit_core.results.summary import Summary
from splitfit_core.results.survival import CurvePoint, Survival
from splitfit_core.text import printable

Cells = Sequence[object]


def table_of(result: Result) -> tuple[Sequence[str], Iterable[Cells]]:
    """Its heading and its rows."""
    if isinstance(result, ModelResult):
        return model_table.Row.__struct_fields__, map(astuple, model_table.rows_of(result))
    if isinstance(result, Summary):
        return summary_text.table_of(result)
    if isinstance(result, Survival):
        points = ((each.group, *astuple(point)) for each in result.curves for point in each.points)
        return ("group", *CurvePoint.__struct_fields__), points
    if isinstance(result, Precision):
        return Edge.__struct_fields__, map(astuple, result.edges)
    if isinstance(result, Evaluation):
        bins = result.calibration.bins if result.calibration else ()
        return RiskBin.__struct_fields__, map(astuple, bins)
    raise InputError(f"a result of the kind {kind_of(result)} has no table; leave out --csv.")


def check_destination(path: Path | None, inputs: Iterable[Path], out: Path | None = None) -> None:
    if path is None:
        return
    if out is not None and result_file.same_place(path, out):
        raise InputError(f'--csv and --out both go to "{out}"; give each a file of its own.')
    result_file.check_destination(path, inputs, "table")


def write(heading: Sequence[str], rows: Iterable[Cells], path: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (heading, *rows):
        writer.writerow(_inert(cell) if isinstance(cell, str) else cell for cell in row)
    result_file.write_bytes(text.getvalue().encode(), path, "table")


def _inert(text: str) -> str:
    """Names and levels come from the sites' files. An apostrophe keeps one from being run.

    Where the comma is the decimal mark, a spreadsheet begins a cell at a semicolon too.
    """

    def guarded(part: str) -> str:
        first = unicodedata.normalize("NFKC", part).lstrip(' "')[:1]
        return f"'{part}" if first in ("=", "+", "-", "@") and not is_number(part) else part

    return ";".join(map(guarded, printable(text).split(";")))
