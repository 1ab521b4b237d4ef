"""splitfit policy, pending, approve and deny"""

import json
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import msgspec
from typer import Argument, Option

from splitfit.cli.flags.state_folder import State, default_state
from splitfit.cli.terminal import tell
from splitfit_core.text import printable

if TYPE_CHECKING:
    from splitfit_agent.storage.approvals import HeldJob


def policy() -> None:
    """Print a strict policy for patient data, as TOML for a site to start from."""
    from splitfit_agent.disclosure.plain_words import for_patients

    print(for_patients(), end="")


Number = Annotated[int, Argument(metavar="REQUEST", help="Its number, from pending.")]
Always = Annotated[
    bool, Option("--always", help="Also every job with the same analyst, sites and options.")
]


def pending(
    state: State = None,
    decided: Annotated[
        bool, Option("--decided", help="Also list the decisions that are in force.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Write one object to a line.")] = False,
) -> None:
    """Show the jobs that wait for this site's approval, and what each would disclose."""
    from splitfit.remote import approving

    jobs = approving.pending(state or default_state("agent"), decided=decided)
    for held in jobs:
        if as_json:
            print(json.dumps(msgspec.to_builtins(held)))
        else:
            print(*map(printable, _lines(held)), "", sep="\n")
    if not jobs:
        tell("No job waits for approval.")


def approve(number: Number, state: State = None, always: Always = False) -> None:
    """Let a job that waits for this site's approval run."""
    from splitfit.remote import approving

    held = approving.approve(state or default_state("agent"), number, always=always)
    print(printable(_heading(held)))


def deny(number: Number, state: State = None, always: Always = False) -> None:
    """Refuse a job that waits for this site's approval, or take an approval back."""
    from splitfit.remote import approving

    held = approving.deny(state or default_state("agent"), number, always=always)
    print(printable(_heading(held)))


def _heading(held: "HeldJob") -> str:
    when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(held.time))
    standing = f"{held.decision or 'waiting'}{', with all like it' * held.always}"
    return f"Request {held.number} ({standing}): job {held.job}, which came at {when}"


def _lines(held: "HeldJob") -> Iterator[str]:
    """Nothing is cut short, since the part that is left out could be what matters."""
    options = dict(held.options)
    columns = "any that the policy allows" if held.columns is None else _names(held.columns)
    yield _heading(held)
    yield f"  Analyst: {held.analyst}"
    yield f"  Sites:   {_names(held.sites)}"
    yield f"  Method:  {options.pop('method')}"
    yield f"  Columns: {columns or 'none; it uses what is installed here'}"
    yield f"  Filter:  {options.pop('where', 'none')}"
    yield f"  Formula: {options.pop('formula', 'none')}"
    yield f"  Options: {json.dumps(options, ensure_ascii=False)}"
    for heading, lines in held.disclosed.items():
        yield f"  {heading}:"
        yield from (f"    - {line}" for line in lines)


def _names(names: tuple[str, ...]) -> str:
    return ", ".join(json.dumps(name, ensure_ascii=False) for name in names)
