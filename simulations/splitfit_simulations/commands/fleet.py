"""`splitfit simulate` itself, `splitfit simulate fleet` and `splitfit simulate lab`."""

import math
import signal
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from splitfit.cli.flags.values import typed_flags
from splitfit_core.errors import InputError, SplitfitError
from splitfit_simulations.commands.plot_file import Out, plot_file

if TYPE_CHECKING:
    from splitfit_agent.tables.table import Table
    from splitfit_core.job.spec import FitSpec

Strength = Annotated[float, Option(help="As in `splitfit fit`.")]
Sites = Annotated[int, Option(min=2, help="How many sites.")]


@dataclass(frozen=True)
class FitFlags:
    data: Annotated[
        Path | None, Option(metavar="FILE", help="By default, scikit-learn's breast cancer data.")
    ] = None
    target: Annotated[
        str | None, Option(metavar="COL", help="The column of --data to predict.")
    ] = None
    loss: Annotated[
        str | None, Option(metavar="NAME", help="By default squared, or logistic with no --data.")
    ] = None
    l1: Strength = 0.01
    l2: Strength = 0.0
    split: Annotated[str, Option(metavar="HOW", help="even, label, dirichlet or column:NAME.")] = (
        "even"
    )
    alpha: Annotated[float, Option(help="The smaller, the more uneven a dirichlet split.")] = 0.5
    seed: Annotated[int, Option(min=0, help="For the split, and a fleet's churn.")] = 0

    def over(self, sites: int) -> "tuple[FitSpec, dict[str, Table]]":
        from splitfit_core.job.spec import FitSpec
        from splitfit_simulations.fleet.sites import SAMPLE_TARGET, cut, load

        target, loss = self.target, self.loss
        if target is None:
            if self.data is not None:
                raise InputError("--data needs --target.")
            target, loss = SAMPLE_TARGET, loss or "logistic"
        spec = FitSpec(target=target, loss=loss or "squared", l1=self.l1, l2=self.l2)
        return spec, cut(load(self.data), target, self.split, sites, self.alpha, self.seed)


def fleet(
    context: typer.Context,
    problem: FitFlags,
    sites: Sites = 8,
    stragglers: Annotated[int, Option(min=0, help="How many agents are slow.")] = 0,
    delay: Annotated[float, Option(min=0, help="Seconds that they add to a round.")] = 0.5,
    dropouts: Annotated[int, Option(min=0, help="How many are killed for good.")] = 0,
    restarts: Annotated[int, Option(min=0, help="How many are killed and restarted.")] = 0,
    at_round: Annotated[int, Option(min=1, help="The round in which they are killed.")] = 3,
    grace: Annotated[float, Option(min=0, help="Seconds until a lost site is dropped.")] = 10.0,
    out: Out = None,
) -> None:
    """Cut one data set into sites, and fit it with real agents that are slow or crash."""
    if context.invoked_subcommand:
        typed = typed_flags(context)
        for option in context.command.params:
            if option.name in typed:
                raise InputError(f"{option.opts[0]} cannot go before {context.invoked_subcommand}.")
        return
    plot = plot_file("simulation", out)
    _require_finite(delay=delay, grace=grace)
    from splitfit_simulations.fleet import outcome, run

    spec, tables = problem.over(sites)
    faults = run.Faults(stragglers, delay, dropouts, restarts, at_round, grace)
    faults.check(len(tables))
    clean = outcome.fault_free(spec, tables)
    # By default SIGTERM would end this process alone, and leave the coordinator running.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        faulty = run.run(spec, tables, faults)
    finally:
        signal.signal(signal.SIGTERM, before)
    outcome.report(faulty, clean, tables, plot)


def churn(
    problem: FitFlags,
    devices: Annotated[int, Option(min=5, help="How many devices.")] = 50,
    spread: Annotated[
        float, Option(min=1, max=10_000, help="The slowest device's interval over the fastest's.")
    ] = 100.0,
    leaving: Annotated[float, Option(min=0, max=1, help="The share that leave for good.")] = 0.2,
    coverage: Annotated[float, Option(help="As in `splitfit fit`.")] = 0.8,
    out: Out = None,
) -> None:
    """Fit on devices that sleep and leave, and plot the coverage and the gap by sweep."""
    plot = plot_file("fleet", out)
    _require_finite(spread=spread, leaving=leaving)
    from msgspec.structs import replace

    from splitfit_simulations.fleet import sweep_by_sweep
    from splitfit_simulations.fleet.churn import Churn

    spec, tables = problem.over(devices)
    spec = replace(spec, method="fleet", fleet="simulated", coverage=coverage)
    sweep_by_sweep.report(spec, tables, Churn(spread, leaving, problem.seed), plot)


def lab(
    problem: FitFlags,
    sites: Sites = 4,
    delay_ms: Annotated[int, Option(min=0, max=2000, help="On each link, each way.")] = 50,
    packet_loss: Annotated[float, Option(min=0, max=50, help="Per cent, each way.")] = 2.0,
    partition: Annotated[
        float, Option(min=0, help="Seconds for which half of the sites are cut off.")
    ] = 20.0,
    out: Out = None,
) -> None:
    """Fit over links with delay, loss and a partition. It needs root."""
    plot = plot_file("lab", out)
    _require_finite(packet_loss=packet_loss, partition=partition)
    from splitfit_simulations.fleet import outcome
    from splitfit_simulations.fleet.sites import as_csv
    from splitfit_simulations.lab import launch
    from splitfit_simulations.lab.scenario import MOST_SITES, Scenario

    if reason := launch.obstacle():
        raise SplitfitError(reason)
    spec, tables = problem.over(sites)
    if len(tables) > MOST_SITES:
        raise InputError(f"the lab holds at most {MOST_SITES} sites, not {len(tables)}.")
    clean = outcome.fault_free(spec, tables)
    files = {name: as_csv(table) for name, table in tables.items()}
    faulty = launch.run(Scenario(spec, files, delay_ms, packet_loss, partition))
    outcome.report(faulty, clean, tables, plot)


def _require_finite(**numbers: float) -> None:
    for name, number in numbers.items():
        if not math.isfinite(number):
            raise InputError(f"--{name.replace('_', '-')} must be a finite number.")
