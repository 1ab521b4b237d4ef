"""The command line. Commands import what is heavy only once they run, so that help is instant."""

import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import entry_points
from typing import Annotated

import typer

from splitfit.cli import installation
from splitfit.cli.commands import (
    agent,
    audit,
    coordinator,
    covariance,
    describe,
    fit,
    inspect,
    jobs,
    members,
    policy,
    predict,
    publish,
    report,
)
from splitfit.cli.flags.declared import ListingCommand
from splitfit.cli.flags.option_groups import with_groups
from splitfit.cli.processor import explaining_an_old_cpu, refuse_a_cpu_without_sse4
from splitfit.cli.terminal import discard, tell
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.libraries import is_full, needs_full

_A_SITES_COMMANDS = (predict.predict, inspect.inspect, policy.policy, audit.audit, agent.agent)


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
    *(fit.fit, covariance.covariance, predict.predict, report.report),
    *(inspect.inspect, describe.describe, policy.policy, audit.audit),
    *(coordinator.coordinator, members.invite, agent.agent, members.login),
    *(jobs.jobs, jobs.result, jobs.cancel, publish.publish, jobs.sites, members.revoke),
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
    # That module imports NumPy, which a device with nothing to do should not wait for.
    if entry_points(group="splitfit.extensions"):
        from splitfit.extensions import load_installed

        load_installed()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Whatever goes wrong is told in one sentence."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        installation.refuse_a_mixture()
        refuse_a_cpu_without_sse4()
        with explaining_an_old_cpu():
            status = _run(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
    except typer.TyperException as error:
        return _fail(2, f"{error.format_message()} (See --help.)")
    except SplitfitError as error:
        return _fail(2 if isinstance(error, InputError) else 1, str(error))
    except KeyboardInterrupt:
        return _fail(1, "interrupted.")
    except BrokenPipeError:
        discard(sys.stdout)
        return _fail(1, "the output was closed before all of it was written.")
    except MemoryError:
        return _fail(1, "there is not enough memory.")
    except Exception as error:
        if os.environ.get("SPLITFIT_TRACEBACK"):
            raise
        cause = f"{type(error).__name__}: {error}".splitlines()[0].rstrip(".")
        return _fail(1, f"unexpected {cause}; set SPLITFIT_TRACEBACK=1 to see where.")
    return status


def _run(arguments: list[str]) -> int:
    # typer's own entry point would turn Ctrl-C and a closed pipe into silent exits.
    command = typer.main.get_command(app)
    try:
        with command.make_context("splitfit", arguments or ["--help"]) as context:
            command.invoke(context)
    except typer.Exit as stop:
        return stop.exit_code
    return 0


def _fail(status: int, message: str) -> int:
    tell(f"error: {message}")
    return status
