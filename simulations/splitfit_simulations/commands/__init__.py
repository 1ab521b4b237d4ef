"""splitfit simulate. Like the other commands, these import what is heavy only once they run."""

import typer

from splitfit.cli.flags.option_groups import with_groups
from splitfit_simulations.commands import compose, experiments, fleet

simulate = typer.Typer(rich_markup_mode=None, help="Try a federation out on one machine.")
simulate.callback(invoke_without_command=True)(with_groups(fleet.fleet))
simulate.command("fleet")(with_groups(fleet.churn))
simulate.command()(with_groups(fleet.lab))
simulate.command()(compose.compose)
for name, summary in experiments.SUMMARIES.items():
    simulate.command(name, help=summary)(experiments.command_for(name))
simulate.command("mpi-lasso")(experiments.mpi_lasso)
