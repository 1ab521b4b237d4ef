"""A simulated fleet's coverage and true gap after each sweep, as a table and a plot."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from splitfit_agent.linear.backend import beside, to_numpy
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.tables.table import Table
from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.fleet.method import Fleet
from splitfit_core.arrays import Array
from splitfit_core.fleet.sweeps import Plan, Tally
from splitfit_core.job.spec import FitSpec
from splitfit_core.numerics.metric_prox import prox_step
from splitfit_core.results.model import ModelResult
from splitfit_core.text import aligned
from splitfit_simulations.fleet.churn import Churn, Device, Simulation

_MOST_STEPS = 50
_ROUNDING = 1e-16


class Seen(NamedTuple):
    sweep: int
    step: str
    heard: int
    covered: int
    live: int
    outcome: Outcome | None


def report(spec: FitSpec, tables: Mapping[str, Table], churn: Churn, plot: Path) -> None:
    devices = {name: Device(table, spec) for name, table in tables.items()}
    simulation, seen = Simulation(spec, devices, churn), list[Seen]()

    def watch(plan: Plan, tally: Tally) -> None:
        method: object = simulation.fit.method
        assert isinstance(method, Fleet)
        counts = tally.heard, len(tally.census.counted), tally.census.live
        outcome = method.standing.outcome if method.standing else None
        seen.append(Seen(tally.sweep, simulation.fit.history[-1].step, *counts, outcome))

    model = simulation.run(watch)
    gaps = _true_gaps(seen, [devices[name] for name in model.fit.site_names])
    rows = [["Sweep", "Step", "Heard", "Covered", "Live", "True gap"]]
    for each in seen:
        gap = f"{gaps[each.sweep]:.1e}" if each.sweep in gaps else ""
        rows.append([*map(str, each[:-1]), gap])
    print(aligned(rows), "", _verdict(model, simulation.check_ins / len(devices)), sep="\n")
    _figure(seen, gaps, len(devices)).savefig(plot)
    print(f"The plot is in {plot}.")


def _verdict(model: ModelResult, check_ins: float) -> str:
    fit = model.fit
    assert fit.fleet is not None
    return (
        f"The status is {fit.status}, after {check_ins:.1f} check-ins a device. The model covers "
        f"{fit.fleet.covered:,} of {fit.fleet.enrolled:,} devices, {fit.fleet.stale:,} of them "
        "by stale pulls."
    )


def _true_gaps(seen: Sequence[Seen], covered: Sequence[Device]) -> dict[int, float]:
    """From the optimum of the devices that the last model covers, found with all of them awake."""
    last = seen[-1].outcome
    assert last is not None
    problem, coordinates = last.problem, last.problem.query("", {}, ()).arrays
    parts = [each.workspace.problem(coordinates) for each in covered if each.workspace]
    objectives = {
        each.sweep: _objective(problem, parts, _in_coordinates_of(problem, each.outcome))
        for each in seen
        if each.outcome is not None
    }
    least = min(_optimum(problem, parts, last.z), *objectives.values())
    return {sweep: (value - least) / (abs(least) or 1.0) for sweep, value in objectives.items()}


def _in_coordinates_of(problem: Problem, outcome: Outcome) -> Array:
    intercepts, coefficients = outcome.problem.in_own_units(outcome.z)
    intercepts = intercepts - problem.target_centre + coefficients @ problem.centres
    scaled = coefficients / np.where(problem.factors > 0, problem.factors, np.inf)
    return np.column_stack([intercepts, scaled]).ravel()


def _objective(problem: Problem, parts: Sequence[LocalProblem], z: Array) -> float:
    at = beside(parts[0].y, z)
    losses = (float(part.total(part.loss.value(part.predictor(at), part.y))) for part in parts)
    return sum(losses) + problem.penalty.value(z)


def _optimum(problem: Problem, parts: Sequence[LocalProblem], z: Array) -> float:
    least, length = _objective(problem, parts, z), 1.0
    for _ in range(_MOST_STEPS):
        gradient, hessian = np.zeros(len(z)), np.zeros((len(z), len(z)))
        for part in parts:
            loss, e = part.smooth_loss(None), part.predictor(beside(part.y, z))
            gradient += to_numpy(part.gradient(loss.slope(e, part.y)))
            hessian += to_numpy(part.hessian(loss.curvature(e, part.y)))
        trial = z + length * prox_step(problem.step_penalty, hessian, gradient, z)
        fall = least - _objective(problem, parts, trial)
        if abs(fall) <= 100 * _ROUNDING * abs(least):
            break
        z, least, length = (trial, least - fall, 1.0) if fall > 0 else (z, least, length / 2)
    return least


def _figure(seen: Sequence[Seen], gaps: Mapping[int, float], devices: int) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    shares, accuracy = figure.subplots(1, 2, sharex=True)
    for name, style in (("live", "--"), ("covered", "o-"), ("heard", "x:")):
        values = [100 * getattr(each, name) / devices for each in seen]
        shares.plot([each.sweep for each in seen], values, style, label=name)
    shares.set(title="Per cent of the fleet", xlabel="sweep", ylim=(0, 105))
    shares.legend()
    accuracy.semilogy(list(gaps), np.maximum(list(gaps.values()), _ROUNDING), "o-")
    accuracy.set(title="True gap, relative", xlabel="sweep")
    shares.locator_params("x", integer=True)
    return figure
