"""What the operator may ask of the authority, from the command line or from Python."""

import re
from typing import TYPE_CHECKING

from splitfit_core.errors import InputError

if TYPE_CHECKING:
    from splitfit_coordinator.membership.authority import Authority


def check_invitation(name: str, *, analyst: bool, fleet: bool, uses: int | None) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,63}", name):
        raise InputError(
            f'"{name}" cannot be a name: use up to 64 ASCII letters, digits and . _ @ -, '
            "beginning with a letter or a digit."
        )
    if fleet and analyst:
        raise InputError("pass --fleet or --analyst, and not both.")
    if uses is not None and not fleet:
        raise InputError("--uses needs --fleet, since any other token is used once.")


def invite(
    authority: "Authority",
    name: str,
    lifetime: float,
    *,
    analyst: bool,
    fleet: bool,
    uses: int | None,
    replace: bool,
) -> str:
    if not fleet:
        return authority.invite(name, "analyst" if analyst else "agent", lifetime, replace=replace)
    if uses is None:
        return authority.invite_fleet(name, lifetime=lifetime, replace=replace)
    return authority.invite_fleet(name, uses, lifetime, replace=replace)
