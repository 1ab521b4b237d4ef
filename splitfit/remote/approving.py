"""A site's owner decides on held jobs, whether or not the agent is running."""

import getpass
from contextlib import closing
from os import PathLike
from pathlib import Path

from splitfit_agent.storage import journal
from splitfit_agent.storage.approvals import FILE, Approvals, Decision, HeldJob
from splitfit_agent.storage.audit import Audit
from splitfit_core.errors import InputError


def pending(state: str | PathLike[str], *, decided: bool = False) -> list[HeldJob]:
    """The jobs that wait at the agent of this `state` folder, and the `decided` ones if asked."""
    folder = _agents_folder(state)
    if not (folder / FILE).exists():
        return []
    with closing(Approvals(folder)) as approvals:
        return approvals.listed(decided)


def approve(state: str | PathLike[str], number: int, *, always: bool = False) -> HeldJob:
    """Let a held job run, and if `always`, all with the same analyst, sites and options."""
    return _decide(state, number, "approved", always)


def deny(state: str | PathLike[str], number: int, *, always: bool = False) -> HeldJob:
    """Refuse a held job, and if `always`, all with the same analyst, sites and options."""
    return _decide(state, number, "denied", always)


def _decide(state: str | PathLike[str], number: int, decision: Decision, always: bool) -> HeldJob:
    folder = _agents_folder(state)
    if not isinstance(number, int) or isinstance(number, bool):
        raise InputError("give the number of a request, which `pending` lists.")
    if not (folder / FILE).exists():
        raise InputError(f'the agent of "{folder}" has held no job.')
    with closing(Approvals(folder)) as approvals, closing(journal.open_journal(folder)) as record:
        return approvals.decide(number, decision, bool(always), Audit(record), _user())


def _agents_folder(state: str | PathLike[str]) -> Path:
    if not (Path(state) / journal.FILE).exists():
        raise InputError(f'"{state}" is not the state folder of an agent; pass its --state.')
    return Path(state)


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return "a user with no name"
