"""splitfit audit"""

import json
import time
from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import msgspec
from typer import Option

from splitfit.cli.flags.state_folder import State, default_state
from splitfit.cli.terminal import tell
from splitfit_core.errors import InputError
from splitfit_core.job.declaration import FRACTION
from splitfit_core.text import printable

if TYPE_CHECKING:
    from splitfit_agent.storage.audit import Entry

_LONGEST_MODEL = 200


def audit(
    state: State = None,
    job: Annotated[str | None, Option("--job", metavar="JOB", help="Only this job.")] = None,
    as_json: Annotated[bool, Option("--json", help="Write one object to a line.")] = False,
    delta: Annotated[float, Option(metavar="X", help="The δ at which to give ε spent.")] = 1e-6,
) -> None:
    """Print an agent's record of who asked what, with which sites, and what left."""
    from splitfit_agent.storage.audit import Audit
    from splitfit_agent.storage.journal import FILE, open_journal
    from splitfit_agent.storage.ledger import Ledger

    folder = state or default_state("agent")
    if not (folder / FILE).exists():
        raise InputError(f'"{folder}" has no audit record; pass the --state of an agent.')
    FRACTION.check("--delta", delta)
    with closing(open_journal(folder)) as journal, closing(Ledger(folder)) as ledger:
        found = False
        for entry in Audit(journal):
            if job in (None, entry.job):
                found = True
                print(msgspec.json.encode(entry).decode() if as_json else printable(_line(entry)))
        if job is not None and not found:
            tell(f'warning: The record has no job "{job}".')
        if spent := ledger.spent():
            epsilon = spent.epsilon(delta)
            tell(f"private jobs have spent epsilon {epsilon:.4g} at delta {delta:g}")


def _line(entry: "Entry") -> str:
    when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(entry.time))
    parts = [when, f"job {entry.job}", f"round {entry.round}.{entry.attempt}"]
    parts += [f"sent {entry.sent}, {entry.size:,} bytes", entry.detail]
    if entry.sent == "decision":  # The owner's, and nothing was sent.
        parts[2:4] = []
    for name in ("analyst", "sites", "options"):
        if value := getattr(entry, name):
            if name == "options" and len(model := str(value.get("model", ""))) > _LONGEST_MODEL:
                value = value | {"model": f"{model[:_LONGEST_MODEL]}... (--json has it all)"}
            parts.append(f"{name} {json.dumps(value, ensure_ascii=False)}")
    return "  ".join(filter(None, parts))
