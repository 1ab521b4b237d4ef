"""splitfit report"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from splitfit.cli.flags.placement import Csv
from splitfit.cli.terminal import tell
from splitfit_core.errors import InputError


def report(
    model_path: Annotated[
        Path, Argument(metavar="MODEL", help="What fit, train or survival wrote.")
    ],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Where to write it. Default: MODEL, ending in .html."),
    ] = None,
    csv: Csv = None,
) -> None:
    """Write a model as one HTML page that needs no other file."""
    from splitfit.outputs import csv_file, result_file
    from splitfit_coordinator.web.pages.report import (
        network_report_of,
        report_of,
        survival_report_of,
    )
    from splitfit_core.results.model import ModelResult
    from splitfit_core.results.network import NetworkResult
    from splitfit_core.results.survival import Survival
    from splitfit_state.folder import cause

    result: ModelResult | NetworkResult | Survival
    if result_file.holds_network(model_path):
        page = network_report_of(result := result_file.read(model_path, NetworkResult))
    elif result_file.holds_curves(model_path):
        page = survival_report_of(result := result_file.read(model_path, Survival))
    else:
        page = report_of(result := result_file.read(model_path, ModelResult))
    out = out or model_path.with_suffix(".html")
    if csv is not None:
        csv_file.check_destination(csv, [model_path], out)
        csv_file.write(*csv_file.table_of(result), csv)
        tell(f'wrote "{csv}"')
    try:
        if out.exists() and out.samefile(model_path):
            raise InputError(f'"{out}" is the model itself; give another file with --out.')
        out.write_bytes(page.encode())
    except OSError as error:
        raise InputError(f'cannot write the report to "{out}": {cause(error)}.') from None
    tell(f'wrote "{out}"')
