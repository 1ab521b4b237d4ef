"""A sheet of a workbook to a grid."""

import io
import re
import zipfile
import zlib

import fastexcel
import numpy as np
import polars as pl

from splitfit_agent import file_limits
from splitfit_agent.grid import Grid, numbered
from splitfit_agent.header import SAMPLED_ROWS, find_header
from splitfit_agent.read_options import ReadOptions
from splitfit_core.columns import canonical, folded, quoted
from splitfit_core.errors import InputError

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_LAST_CELL = re.compile(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,7})"')


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def parse(data: bytes, options: ReadOptions) -> Grid:
    try:
        if data.startswith(_ZIP):
            _check_limits(data)
        workbook = fastexcel.read_excel(data)
        sheet = _choose_sheet(workbook, options.sheet)
        text, numbers = (
            workbook.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind).to_polars()
            for kind in ("string", "float")
        )
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError):
        raise InputError(
            "it is not an Excel workbook, or is damaged or locked by a password."
        ) from None

    text = text.select(pl.all().cast(pl.String).str.normalize("NFC"))
    skipped = options.skip or 0
    sample = [[cell or "" for cell in row] for row in text.slice(skipped, SAMPLED_ROWS).rows()]
    if not sample:
        raise InputError("it has no header.")
    title = find_header(sample, has_names=options.header and options.skip is None)
    start = skipped + title + options.header
    columns = list(map(_exact, text[start:].get_columns(), numbers[start:].get_columns()))
    names = list(map(canonical, sample[title])) if options.header else numbered(text.width)
    header = f"row {start}" if options.header else "none"
    rows = pl.Series(np.arange(start, text.height) + 1)
    return Grid(
        names, lambda: [columns], rows, {"format": "Excel", "sheet": sheet, "header": header}
    )


def _check_limits(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        file_limits.check_unpacked(sum(part.file_size for part in archive.infolist()), len(data))
        for part in archive.infolist():
            with archive.open(part) as stream:
                last = _LAST_CELL.search(stream.read(4096))
            if last:
                columns = sum(26**n * (letter - 64) for n, letter in enumerate(last[1][::-1]))
                file_limits.check_cells(int(last[2]), columns, len(data))


def _choose_sheet(workbook: fastexcel.ExcelReader, asked: str | None) -> str:
    names = workbook.sheet_names
    if asked is not None:
        fault, found = (
            f'it has no sheet "{asked}"',
            [n for n in names if folded(n) == folded(asked)],
        )
    else:
        sheets = (workbook.load_sheet(name, header_row=None, n_rows=1) for name in names)
        found = [sheet.name for sheet in sheets if sheet.width and sheet.visible == "visible"]
        fault = "several of its sheets hold data" if found else "none of its sheets shows any data"
    if len(found) != 1:
        raise InputError(
            f"{fault}; choose from {quoted(names)} with --sheet.",
            shareable=f"{fault}; choose one with --sheet.",
        )
    return found[0]


def _exact(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """The reader rounds a number that it gives as text, and makes numbers of dates and truths."""
    is_number = text.cast(pl.Float64, strict=False).is_not_null() & numbers.is_not_null()
    # Sixteen digits in a row are a code that was typed as text.
    is_number &= ~text.str.contains(r"^\d{16}").fill_null(False)
    if is_number.sum() == text.count():
        return numbers
    spelled = numbers.cast(pl.String).str.strip_suffix(".0")
    return spelled.zip_with(is_number, text)
