"""splitfit compare"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from splitfit.cli.flags.placement import Csv
from splitfit.cli.terminal import tell
from splitfit_core.text import aligned

if TYPE_CHECKING:
    from splitfit.outputs.comparison import Step


def compare(
    paths: Annotated[
        list[Path], Argument(metavar="MODEL", help="Two or more that fit wrote, in any order.")
    ],
    csv: Csv = None,
) -> None:
    """Test nested models that used the same rows, each against the next smaller."""
    from msgspec.structs import astuple

    from splitfit.outputs import comparison, csv_file, result_file
    from splitfit_core.results.model import ModelResult

    csv_file.check_destination(csv, paths)
    found = comparison.compare([(str(path), result_file.read(path, ModelResult)) for path in paths])
    if csv is not None:
        csv_file.write(comparison.Step.__struct_fields__, map(astuple, found.steps), csv)
    for warning in found.warnings:
        tell(f"warning: {warning}")
    last = found.steps[-1]
    test = " or ".join(dict.fromkeys(step.test for step in found.steps if step.test))
    heading = "model", "residual df", "deviance", "AIC", "df", test, "p"
    formulas = [(step.model, step.formula) for step in found.steps]
    print(aligned([*formulas, ("rows", str(last.rows))]), end="\n\n")
    print(aligned([heading, *map(_row, found.steps)]))


def _row(step: "Step") -> list[str]:
    numbers = step.residual_df, step.deviance, step.aic, step.df, step.statistic, step.p
    styles = "d", ".8g", ".8g", "d", ".6g", ".3g"
    cells = zip(numbers, styles, strict=True)
    return [step.model, *("" if value is None else format(value, style) for value, style in cells)]
