"""The commands, and the parser that chooses among them."""

from importlib.metadata import entry_points
from typing import Annotated

import typer

from splitfit.cli import installation
from splitfit.cli.commands import (
    agent,
    audit,
    compare,
    coordinator,
    evaluate,
    fit,
    inspect,
    jobs,
    members,
    policy,
    predict,
    publish,
    report,
    summaries,
    train,
)
from splitfit.cli.flags.declared import ListingCommand
from splitfit.cli.flags.option_groups import with_groups
from splitfit_core.errors import InputError
from splitfit_core.libraries import is_full, needs_full

_A_SITES_COMMANDS = (
    *(predict.predict, inspect.inspect, policy.policy, audit.audit, agent.agent),
    *(policy.pending, policy.approve, policy.deny),
)


def _refuse(context: typer.Context) -> None:
    raise needs_full(f"`splitfit {context.info_name}`")


def _leave_out(name: str) -> None:
    anything = {"allow_extra_args": True, "ignore_unknown_options": True}
    app.command(name, hidden=True, add_help_option=False, context_settings=anything)(_refuse)


_full = is_full()
app = typer.Typer(
    epilog=None if _full else "This is splitfit-agent. Fits and the coordinator are in splitfit.",
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    *(fit.fit, train.train, summaries.covariance, summaries.survival),
    *(predict.predict, evaluate.evaluate, compare.compare, report.report),
    *(inspect.inspect, summaries.describe, policy.policy, audit.audit),
    *(policy.pending, policy.approve, policy.deny),
    *(coordinator.coordinator, members.invite, agent.agent, members.login),
    *(jobs.jobs, jobs.result, jobs.cancel, jobs.delete, publish.publish, jobs.sites),
    *(members.revoke, members.authority, coordinator.backup),
):
    if _full or _command in _A_SITES_COMMANDS:
        app.command(cls=ListingCommand)(with_groups(_command))
    else:
        _leave_out(_command.__name__)
if _full:
    for extension in entry_points(group="splitfit.commands"):
        app.add_typer(extension.load(), name=extension.name)
else:
    _leave_out("simulate")


def _show_version(asked: bool) -> None:
    if asked:
        print(installation.name_and_version())
        raise typer.Exit


@app.callback()
def _splitfit(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit one model to data that stays where it is."""
    installation.load_extensions()


def run(arguments: list[str], *, owns_process: bool) -> int:
    # typer's own entry point would turn Ctrl-C and a closed pipe into silent exits.
    command = typer.main.get_command(app)
    try:
        with command.make_context("splitfit", arguments or ["--help"], obj=owns_process) as context:
            command.invoke(context)
    except typer.Exit as stop:
        return stop.exit_code
    except typer.TyperException as error:
        raise InputError(f"{error.format_message()} (See --help.)") from None
    return 0
