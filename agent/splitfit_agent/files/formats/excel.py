"""A sheet of a workbook to a raw table."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import polars as pl

from splitfit_agent.files import file_limits, notation
from splitfit_agent.files.formats.sheets import tables_among
from splitfit_agent.files.header import SAMPLED_ROWS, find_header
from splitfit_agent.files.named_header import held, is_header, places
from splitfit_agent.files.raw_table import RawTable, numbered
from splitfit_agent.files.read_options import ReadOptions
from splitfit_core.columns.coding import canonical, folded, quoted
from splitfit_core.errors import InputError
from splitfit_core.libraries import require

if TYPE_CHECKING:
    from fastexcel import DType, ExcelReader

_Loaded = TypeVar("_Loaded")

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_LAST_CELL = re.compile(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,7})"')
# A cell of type "e", with its formula if it has one, and then its value. Tags may have a prefix.
_ERROR = re.compile(
    rb"""(\st=["']e["'][^<>]{0,200}>\s*"""
    rb"(?:<(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>\s*)?)?"
    rb"<(?:\w+:)?v>)[^<]+"
)
# Some programs save a formula's error as text.
_ERROR_AS_TEXT = (
    r"^#((NULL|DIV/0|VALUE|REF|NUM|SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN|EXTERNAL|PYTHON"
    r"|TIMEOUT)!|NAME\?|GETTING_DATA)$"
)
# The reader spells no number as 038.9, 250.10, .5, +1 or 1E5. Sixteen digits are a code too.
_TYPED_AS_TEXT = r"^\+|^-?(0\d|\.)|\.(\d*0)?$|\d[eE]|^\d{16}"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def parse(data: bytes, options: ReadOptions) -> RawTable:
    sheet, text, numbers, truths = _mending(data, lambda whole: _load(whole, options))
    text = text.select(pl.all().cast(pl.String).str.normalize("NFC"))
    skipped = options.skip or 0
    sample = _sample(text.slice(skipped))
    if not sample:
        raise InputError("it has no header.")
    title = find_header(sample, has_names=options.header and options.skip is None)
    start = skipped + title + options.header
    columns = list(map(_exact, text[start:].get_columns(), numbers[start:].get_columns()))
    for at, truth in enumerate(truths):
        if columns[at].dtype == pl.String:
            is_text = truth[start:].is_null()
            columns[at] = columns[at].zip_with(is_text, notation.beyond_doubt(columns[at]))
    names = list(map(canonical, sample[title])) if options.header else numbered(text.width)
    header = f"row {start}" if options.header else "none"
    rows = pl.Series(np.arange(start, text.height) + 1)
    form = {"format": "Excel", "sheet": sheet, "header": header}
    return RawTable(names, lambda: [columns], rows, form)


def named_columns(
    data: bytes, options: ReadOptions, names: Sequence[str]
) -> tuple[list[str], dict[int, pl.Series]]:
    """From the first sheet whose header has the names. Each cell has its own type."""
    return _mending(data, lambda whole: _named_columns(_open(whole), options, names))


def _named_columns(
    workbook: "ExcelReader", options: ReadOptions, names: Sequence[str]
) -> tuple[list[str], dict[int, pl.Series]]:
    def cells_as(sheet: str, kind: "DType") -> pl.DataFrame:
        return _cells(workbook, sheet, kind)[options.skip or 0 :]

    def headed(sheet: str) -> tuple[str, pl.DataFrame, list[str], int]:
        text = cells_as(sheet, "string").select(pl.all().cast(pl.String).str.normalize("NFC"))
        if not options.header:
            return sheet, text, numbered(text.width), 0
        rows = [list(map(canonical, row)) for row in _sample(text)] or [[]]
        at = next((at for at, row in enumerate(rows) if is_header(row, names, options)), 0)
        return sheet, text, rows[at], at + 1

    if options.sheet is None and options.header:
        empty = (workbook.load_sheet(n, header_row=None, n_rows=0) for n in workbook.sheet_names)
        sheets = [sheet.name for sheet in empty if sheet.visible == "visible"]
    else:
        sheets = [_choose_sheet(workbook, options.sheet)]
    sheet, text, header, start = max(map(headed, sheets), key=lambda each: held(each[2], names))
    numbers, truths = cells_as(sheet, "float"), cells_as(sheet, "boolean")
    columns = {}
    for at in places(header, names):
        cells = _exact(text[start:, at], numbers[start:, at], as_text=True)
        columns[at] = cells.zip_with(truths[start:, at].is_null(), notation.beyond_doubt(cells))
    return header, columns


def _open(data: bytes) -> "ExcelReader":
    import fastexcel

    return fastexcel.read_excel(data)


def _mending(data: bytes, load: Callable[[bytes], _Loaded]) -> _Loaded:
    require("reading Excel", "fastexcel")
    import fastexcel

    try:
        if data.startswith(_ZIP):
            _check_limits(data)
        try:
            return load(data)
        except fastexcel.CalamineError:
            return load(_with_known_errors(data))
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError):
        raise InputError(
            "it is not an Excel workbook, or is damaged or locked by a password."
        ) from None


def _load(
    data: bytes, options: ReadOptions
) -> tuple[str, pl.DataFrame, pl.DataFrame, list[pl.Series]]:
    """The sheet's name, and its cells as text, as numbers and, if commas are about, as truths."""
    workbook = _open(data)
    sheet = _choose_sheet(workbook, options.sheet)
    text, numbers = _cells(workbook, sheet, "string"), _cells(workbook, sheet, "float")
    if options.decimal != "comma" and not any(map(notation.may_differ, text)):
        return sheet, text, numbers, []
    # The number 1.234 has a truth, and the text "1.234", which may mean 1234, has none.
    return sheet, text, numbers, _cells(workbook, sheet, "boolean").get_columns()


def _cells(workbook: "ExcelReader", sheet: str, kind: "DType") -> pl.DataFrame:
    return workbook.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind).to_polars()


def _with_known_errors(data: bytes) -> bytes:
    """The reader gives up at an error newer than it is, such as #SPILL!, so all become #N/A."""
    mended = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(mended, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            copy.writestr(name, _ERROR.sub(rb"\1#N/A", part) if name.endswith(".xml") else part)
    return mended.getvalue()


def _check_limits(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        file_limits.check_unpacked(sum(part.file_size for part in archive.infolist()), len(data))
        for part in archive.infolist():
            with archive.open(part) as stream:
                last = _LAST_CELL.search(stream.read(4096))
            if last:
                columns = sum(26**n * (letter - 64) for n, letter in enumerate(last[1][::-1]))
                file_limits.check_cells(int(last[2]), columns, len(data))


def _choose_sheet(workbook: "ExcelReader", asked: str | None) -> str:
    names = workbook.sheet_names
    if asked is not None:
        found = [name for name in names if folded(name) == folded(asked)]
        fault = f'it has no sheet "{asked}"'
    else:
        sheets = (
            workbook.load_sheet(name, header_row=None, n_rows=SAMPLED_ROWS, dtypes="string")
            for name in names
        )
        shown = (sheet for sheet in sheets if sheet.width and sheet.visible == "visible")
        found = tables_among({sheet.name: _sample(sheet.to_polars()) for sheet in shown})
        fault = "several of its sheets hold data" if found else "none of its sheets shows any data"
    if len(found) != 1:
        raise InputError(
            f"{fault}; choose from {quoted(names)} with --sheet.",
            shareable=f"{fault}; choose one with --sheet.",
        )
    return found[0]


def _sample(text: pl.DataFrame) -> list[list[str]]:
    return [[cell or "" for cell in row] for row in text.head(SAMPLED_ROWS).rows()]


def _exact(text: pl.Series, numbers: pl.Series, as_text: bool = False) -> pl.Series:
    """The reader rounds a number that it gives as text, and makes numbers of dates and truths."""
    is_number = text.cast(pl.Float64, strict=False).is_not_null() & numbers.is_not_null()
    is_number &= ~text.str.contains(_TYPED_AS_TEXT).fill_null(False)
    text = text.set(text.str.contains(_ERROR_AS_TEXT).fill_null(False), None)
    if is_number.sum() == text.count() and not as_text:
        return numbers
    spelled = numbers.cast(pl.String).str.strip_suffix(".0")
    return spelled.zip_with(is_number, text)
