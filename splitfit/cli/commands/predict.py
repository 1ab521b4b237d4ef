"""splitfit predict"""

import csv
import math
import sys
from pathlib import Path
from typing import Annotated

from msgspec.structs import replace
from typer import Argument, Option

from splitfit.cli.flags.declared import ReadingFlags
from splitfit.cli.terminal import tell
from splitfit_core.errors import InputError
from splitfit_core.text import counted, printable

_STANDARD_INPUT = "standard input"


def predict(
    model_path: Annotated[
        Path, Argument(metavar="MODEL", help="A model that fit wrote, or a device's state folder.")
    ],
    *,
    files: Annotated[
        list[Path] | None,
        Argument(
            metavar="[FILE]...",
            help="A file, folder or quoted pattern with the model's columns. Several if the fit "
            "had --split columns. With - or none, standard input.",
        ),
    ] = None,
    site: Annotated[
        str | None,
        Option(metavar="NAME", help="The site of every row, for a model with site effects."),
    ] = None,
    site_column: Annotated[
        str | None,
        Option(metavar="COL", help='The column with each row\'s site, if it is not "site".'),
    ] = None,
    time: Annotated[
        float | None,
        Option(metavar="T", help="Predict the risk by this time, from a shared baseline hazard."),
    ] = None,
    reading: ReadingFlags,
) -> None:
    """Write a prediction for each row of a file, or each ID of several, as CSV."""
    from splitfit.inputs.reading import read_options
    from splitfit.outputs import prediction, result_file
    from splitfit_agent.files.databases.database import refuse_as_a_file
    from splitfit_agent.files.idle_reading import idle_reading
    from splitfit_agent.files.reading import read_stream, read_table
    from splitfit_core.columns.coding import quoted
    from splitfit_core.results.model import ModelResult

    if not files and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("give a FILE, or pipe the rows in.")
    for path in files or ():
        refuse_as_a_file(path)
    model = result_file.read(_model_file(model_path), ModelResult)
    options = replace(read_options(reading), keep_empty_rows=True, verbatim=model.options.id)
    tables = {}
    for file in dict.fromkeys(map(str, files or [Path("-")])):
        if file == "-":
            tables[_STANDARD_INPUT] = read_stream(sys.stdin.buffer, _STANDARD_INPUT, options)
        else:
            tables[file] = read_table(file, options)
    for warning in idle_reading(options, tables):
        tell(f"warning: {warning}")
    columns: dict[str, list[str]] = {}
    key = model.options.id
    if len(tables) > 1:
        columns[key], table = prediction.joined(model, tables)
    else:
        [table] = tables.values()
    try:
        predicted = prediction.predict(model, table, site, site_column)
        if not columns and key and table.find(key):
            columns[key] = [id or "" for id in prediction.ids_as_written(table, key)]
    except InputError as error:
        raise InputError(f"file{'s' * (len(tables) > 1)} {quoted(tables)}: {error}") from None
    means = predicted.mean if time is None else prediction.risks(model, predicted.linear, time)
    columns = {name: [_inert(id) for id in ids] for name, ids in columns.items()}

    if model.fit.stopped_short:
        tell(f'warning: The model\'s fit stopped short, with status "{model.fit.status}".')
    has_formula = model.options.formula is not None
    for rows, cause in (
        (predicted.incomplete, "a missing value" + " or an undefined term" * has_formula),
        (predicted.unseen, "a level that the fit did not see"),
    ):
        if rows:
            tell(f"warning: No prediction for {counted(rows, 'row')} with {cause}.")
    if time is None and (note := prediction.meaning(model)):
        tell(f"note: {note}")
    if time is not None and (warning := prediction.falls_short(model, time)):
        tell(f"warning: {warning}")

    names = [f"probability={printable(name)}" for name in model.coding.classes] or ["prediction"]
    numbers = dict(zip(names, means.reshape(len(table), len(names)).T, strict=True))
    if model.options.event:
        numbers["linear_predictor"] = predicted.linear
    columns |= {
        name: ["" if math.isnan(value) else repr(value) for value in values.tolist()]
        for name, values in numbers.items()
    }
    if predicted.classes is not None:
        spelled = {name: _inert(name or "") for name in set(predicted.classes)}
        columns["class"] = [spelled[name] for name in predicted.classes]
    if model.coding.classes:
        columns = {"prediction": columns.pop("class"), **columns}
    # A lone empty cell is written as "", since readers would skip a blank line.
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows(zip(*columns.values(), strict=True))


def _model_file(path: Path) -> Path:
    from splitfit_agent.device.delivery import FILE_NAMES

    if not path.is_dir():
        return path
    for name in FILE_NAMES.values():
        if (path / name).exists():
            return path / name
    raise InputError(
        f'the folder "{path}" has no {FILE_NAMES["model"]}; a device gets one when it checks in '
        "after `splitfit publish`."
    )


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    from splitfit_core.columns.coding import is_number

    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@")) and not is_number(text) else text
