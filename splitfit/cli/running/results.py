"""Handing over a job's result, of whatever kind."""

from collections.abc import Sequence
from pathlib import Path

import typer

from splitfit.cli.terminal import tell
from splitfit.outputs import csv_file, model_text, network_text, result_file
from splitfit_core.columns.coding import quoted
from splitfit_core.results.clearing import ClearingResult
from splitfit_core.results.model import ModelResult
from splitfit_core.results.network import NetworkResult
from splitfit_core.results.precision import Precision
from splitfit_core.results.result import Result
from splitfit_core.results.solution import SolutionResult
from splitfit_core.results.summary import ColumnSummary, Summary
from splitfit_core.text import aligned

_STOPPED_SHORT = 3
_LEVELS_SHOWN = 6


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
        return _pooled_columns(result)
    if isinstance(result, SolutionResult):
        entries = [(str(place), f"{value: .8g}") for place, value in enumerate(result.z)]
        summary = [("status", result.fit.status), ("rounds", str(result.fit.rounds))]
        return [aligned([("entry", " z"), *entries]), aligned(summary)]
    if isinstance(result, NetworkResult):
        return [network_text.summary(result)]
    return [_edges(result), _summary(result)]


def _pooled_columns(result: Summary) -> list[str]:
    def contents(column: ColumnSummary) -> str:
        if not column.levels:
            return f"mean {column.mean:.6g}, standard deviation {column.deviation:.6g}"
        commonest = sorted(column.levels.items(), key=lambda pair: -pair[1])
        shown = ", ".join(f"{quoted([level])} {rows}" for level, rows in commonest[:_LEVELS_SHOWN])
        others = column.values - sum(rows for _, rows in commonest[:_LEVELS_SHOWN])
        return f"{shown}, others {others}" if others else shown

    fit = result.fit
    rows = [(each.name, str(fit.rows - each.values), contents(each)) for each in result.columns]
    sites = f"{len(fit.site_names)} ({quoted(fit.site_names)})"
    totals = [("rows", str(fit.rows)), ("sites", sites)]
    return [aligned([("column", "missing", "values"), *rows]), aligned(totals)]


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


def _edges(result: Precision) -> str:
    rows = [(edge.a, edge.b, f"{edge.partial_correlation: .5g}") for edge in result.edges]
    return aligned([("column", "column", " partial correlation"), *rows])


def _summary(result: Precision) -> str:
    fit, size = result.fit, len(result.columns)
    return aligned(
        [
            ("status", fit.status),
            ("objective", f"{fit.objective:#.12g}"),
            ("gap", f"{fit.gap:.2e}"),
            ("matrix", f"inverse {'correlation' if result.standardize else 'covariance'}"),
            ("diagonal", "penalised" if result.penalize_diagonal else "not penalised"),
            ("columns", str(size)),
            ("edges", f"{len(result.edges)} of {size * (size - 1) // 2}"),
            ("iterations", str(fit.iterations)),
            ("rounds", str(fit.rounds)),
            ("rows", str(fit.rows)),
            ("rows left out", str(fit.rows_left_out)),
            *model_text.left_out_by(fit),
            *model_text.filtered(fit),
            ("sites", f"{fit.sites} ({quoted(fit.site_names)})"),
        ]
    )
