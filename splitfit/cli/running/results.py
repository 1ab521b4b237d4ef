"""Handing over a job's result, of whatever kind."""

from collections.abc import Sequence
from pathlib import Path

import typer

from splitfit.cli.terminal import tell
from splitfit.outputs import (
    csv_file,
    evaluation_text,
    model_text,
    network_text,
    precision_text,
    result_file,
    summary_text,
    survival_text,
)
from splitfit_core.columns.coding import quoted
from splitfit_core.results.clearing import ClearingResult
from splitfit_core.results.evaluation import Evaluation
from splitfit_core.results.model import ModelResult
from splitfit_core.results.network import NetworkResult
from splitfit_core.results.result import Result
from splitfit_core.results.solution import SolutionResult
from splitfit_core.results.summary import Summary
from splitfit_core.results.survival import Survival
from splitfit_core.text import aligned

_STOPPED_SHORT = 3


def deliver(result: Result, out: Path | None, csv: Path | None = None) -> None:
    """Save it, show it, and exit with the status that it calls for."""
    # The file comes first: a closed pipe must not cost the fit.
    if out is not None:
        result_file.write(result, out)
    if csv is not None:
        csv_file.write(*csv_file.table_of(result), csv)
    for warning in result.fit.warnings:
        tell(f"warning: {warning}")
    print(*_sections(result), sep="\n\n")
    if result.fit.stopped_short:
        raise typer.Exit(_STOPPED_SHORT)


def _sections(result: Result) -> Sequence[str]:
    if isinstance(result, ModelResult):
        return model_text.sections(result)
    if isinstance(result, ClearingResult):
        return _market(result)
    if isinstance(result, Summary):
        return summary_text.sections(result)
    if isinstance(result, Survival):
        return survival_text.sections(result)
    if isinstance(result, Evaluation):
        return evaluation_text.sections(result)
    if isinstance(result, SolutionResult):
        entries = [(str(place), f"{value: .8g}") for place, value in enumerate(result.z)]
        summary = [("status", result.fit.status), ("rounds", str(result.fit.rounds))]
        return [aligned([("entry", " z"), *entries]), aligned(summary)]
    if isinstance(result, NetworkResult):
        return [network_text.summary(result)]
    return precision_text.sections(result)


def _market(result: ClearingResult) -> list[str]:
    fit, goods = result.fit, enumerate(zip(result.prices, result.imbalance, strict=True))
    rows = [(str(good), f"{price: .6g}", f"{excess: .2e}") for good, (price, excess) in goods]
    summary = [
        ("status", fit.status),
        ("market", result.market),
        ("rounds", str(fit.rounds)),
        ("sites", f"{fit.sites} ({quoted(fit.site_names)})"),
    ]
    return [aligned([("good", " price", " imbalance"), *rows]), aligned(summary)]
