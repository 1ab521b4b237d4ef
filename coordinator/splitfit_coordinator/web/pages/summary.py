"""A result of any kind as a few facts and one table of estimates, short enough for a page."""

import heapq

from msgspec import Struct
from msgspec.structs import replace

from splitfit_core.results.clearing import ClearingResult
from splitfit_core.results.model import FleetReport, ModelResult
from splitfit_core.results.network import HeldOut, NetworkResult
from splitfit_core.results.precision import Precision
from splitfit_core.results.protection import NetworkPrivacy
from splitfit_core.results.result import Result, kind_of
from splitfit_core.results.shown.estimates import Estimate, estimates_of
from splitfit_core.results.solution import SolutionResult

MOST_ESTIMATES = 200


class ResultSummary(Struct, frozen=True, kw_only=True):
    kind: str
    status: str
    stopped_short: bool
    rounds: int
    rows: int | None
    objective: float | None
    gap: float | None
    site_names: tuple[str, ...]
    warnings: tuple[str, ...]
    estimates: list[Estimate]
    estimates_left_out: int
    """The smallest, where there are more than MOST_ESTIMATES."""
    aliased: tuple[str, ...]
    fleet: FleetReport | None
    held_out: HeldOut | None = None
    best_round: int | None = None
    privacy: NetworkPrivacy | None = None
    """These three are a network's."""


def summarise(result: Result) -> ResultSummary:
    estimates = _estimates(result)
    shown = estimates
    if len(estimates) > MOST_ESTIMATES:
        shown = heapq.nlargest(
            MOST_ESTIMATES, estimates, key=lambda each: (each.intercept, abs(each.value))
        )
    certified = result.fit if isinstance(result, ModelResult | Precision) else None
    inference = result.inference if isinstance(result, ModelResult) else None
    summary = ResultSummary(
        kind=kind_of(result),
        status=result.fit.status,
        stopped_short=result.fit.stopped_short,
        rounds=result.fit.rounds,
        rows=certified.rows if certified else None,
        objective=certified.objective if certified else None,
        gap=certified.gap if certified else None,
        site_names=result.fit.site_names,
        warnings=result.fit.warnings,
        estimates=shown,
        estimates_left_out=len(estimates) - len(shown),
        aliased=inference.aliased if inference else (),
        fleet=result.fit.fleet if isinstance(result, ModelResult | NetworkResult) else None,
    )
    if not isinstance(result, NetworkResult):
        return summary
    return replace(
        summary,
        status=result.fit.outcome,
        rows=result.fit.rows or None,
        held_out=result.held_out,
        best_round=result.fit.best_round,
        privacy=result.privacy,
    )


def _estimates(result: Result) -> list[Estimate]:
    if isinstance(result, ModelResult):
        return estimates_of(result)
    if isinstance(result, Precision):
        return [Estimate(f"{edge.a} – {edge.b}", edge.partial_correlation) for edge in result.edges]
    if not isinstance(result, ClearingResult | SolutionResult):
        return []
    values = result.prices if isinstance(result, ClearingResult) else result.z
    return [Estimate(str(place), value) for place, value in enumerate(values)]
