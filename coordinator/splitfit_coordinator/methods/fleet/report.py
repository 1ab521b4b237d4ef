"""A fleet's model, with whom it covers and what it can claim."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from splitfit_coordinator.linear.outcome import model_of
from splitfit_coordinator.methods import caveats
from splitfit_coordinator.methods.fleet.standing import Standing
from splitfit_coordinator.setup import cells
from splitfit_core.fleet.sweeps import Census
from splitfit_core.results.model import FleetReport, ModelResult, Progress
from splitfit_core.text import counted

_UNHEARD = "not heard in time"


def model(
    standing: Standing, census: Census, history: Sequence[Progress], warnings: Sequence[str] = ()
) -> ModelResult:
    outcome, ages = standing.outcome, standing.ages
    problem, result = outcome.problem, model_of(outcome, tuple(sorted(ages)), history)
    scales = {}
    if standing.scaled_on and not problem.spec.plain:
        varying = zip(problem.coding.columns, problem.penalty_weights, problem.factors, strict=True)
        scales = {name: float(weight / factor) for name, weight, factor in varying if factor}
    fleet = FleetReport(
        name=problem.spec.fleet,
        covered=len(ages),
        enrolled=max(census.enrolled, len(ages)),
        live=census.live,
        stale=sum(map(bool, ages.values())),
        oldest=max(ages.values(), default=0),
        left_out=_left_out(census, len(ages)),
        scaled_on=len(standing.scaled_on) or None,
        scales=scales,
    )
    result = replace(result, fit=replace(result.fit, fleet=fleet))
    withheld = cells.warnings(problem.coding, problem.withheld, merged=False)
    return caveats.added(
        result.with_warnings(*_warnings(fleet, standing), *warnings, *withheld), outcome
    )


def _left_out(census: Census, covered: int) -> dict[str, int]:
    """Every enrolled device is either covered or counted here."""
    counts = {str(reason): count for reason, count in sorted(census.left_out.items())}
    counts[_UNHEARD] = census.enrolled - covered - sum(counts.values())
    return {reason: count for reason, count in counts.items() if count > 0}


def told(left_out: dict[str, int], of_what: str = "") -> str:
    reasons = ", ".join(f"{reason} ({count:,})" for reason, count in left_out.items())
    return f"Devices left out{of_what}: {reasons}."


def _warnings(fleet: FleetReport, standing: Standing) -> Iterator[str]:
    if fleet.stale:
        yield (
            f"The pulls of {fleet.stale:,} of the {fleet.covered:,} devices are stale, by up to "
            f"{counted(fleet.oldest, 'sweep')}, so the objective is an estimate. A certificate "
            "needs one sweep that hears from them all, as with --coverage 1 if none leaves."
        )
    standardised = fleet.scales and standing.outcome.problem.spec.standardize
    if standardised and standing.scaled_on != standing.ages.keys():
        yield (
            f"The penalty weighs each column by its spread at the {fleet.scaled_on:,} devices that "
            "set the job up, which are not quite those that the model covers."
        )
    if fleet.left_out:
        advice = " With --coverage 1, sweeps wait for every live device."
        could_wait = _UNHEARD in fleet.left_out and standing.outcome.problem.spec.coverage < 1
        yield told(fleet.left_out) + advice * could_wait
