"""splitfit invite, login, revoke and authority"""

import os
import sys
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from splitfit.cli.flags.state_folder import State, default_state
from splitfit.cli.flags.values import seconds
from splitfit.cli.terminal import tell
from splitfit_core.errors import InputError
from splitfit_core.text import counted
from splitfit_proto.transport.limits import MAX_TOKEN_BYTES

if TYPE_CHECKING:
    from splitfit_coordinator.membership.authority import Authority
    from splitfit_coordinator.membership.standing import Member

TOKEN_VARIABLE = "SPLITFIT_TOKEN"
# An agent takes these two as well, and may also read them from the environment.
TOKEN_FILE = partial(
    Option, metavar="FILE", help="Read the token from this file, or - for standard input."
)
COORDINATOR = partial(
    Option, metavar="HOST:PORT", help="Dial this from now on, in place of the token's address."
)

_START_UP_SECONDS = 30
_SILENT_SECONDS = 3


def invite(
    name: Annotated[
        str, Argument(metavar="NAME", help="What the site, analyst or fleet is called.")
    ],
    state: State = None,
    analyst: Annotated[
        bool, Option("--analyst", help="Invite an analyst, who submits jobs, and not an agent.")
    ] = False,
    fleet: Annotated[
        bool, Option("--fleet", help="One token for many devices. Each enrols as NAME-<suffix>.")
    ] = False,
    uses: Annotated[
        int | None,
        Option(metavar="N", help="With --fleet, how many devices may enrol. Default: 1,000."),
    ] = None,
    expires: Annotated[
        str, Option(metavar="TIME", help="How long the token lasts, such as 90s, 30m, 12h or 7d.")
    ] = "24h",
    replace: Annotated[
        bool,
        Option(
            "--replace",
            help="Invite an enrolled name again, and end its certificate. With --fleet, stop the "
            "earlier tokens.",
        ),
    ] = False,
) -> None:
    """Print a token, with which an agent, an analyst or a fleet's devices enrol."""
    from splitfit.remote import inviting

    inviting.check_invitation(name, analyst=analyst, fleet=fleet, uses=uses)
    lifetime = seconds("--expires", expires)
    with closing(_authority(state, patience=_START_UP_SECONDS)) as authority:
        token = inviting.invite(
            authority, name, lifetime, analyst=analyst, fleet=fleet, uses=uses, replace=replace
        )
    print(token)


def login(
    token: Annotated[
        str | None,
        Argument(metavar="[TOKEN]", help=f"From invite --analyst. Default: ${TOKEN_VARIABLE}."),
    ] = None,
    state: State = None,
    token_file: Annotated[Path | None, TOKEN_FILE()] = None,
    coordinator: Annotated[str | None, COORDINATOR()] = None,
) -> None:
    """Enrol as an analyst."""
    import asyncio

    from splitfit_agent.membership.identity import Identity

    folder = state or default_state("analyst")
    if (text := read_token(token, token_file)) is not None:
        identity = asyncio.run(Identity.join(text, folder, "analyst", address=coordinator))
    elif coordinator is not None:
        identity = Identity.load(folder, "analyst")
        identity.move_to(coordinator)
    else:
        raise InputError(f"give a token: as an argument, with --token-file or in {TOKEN_VARIABLE}.")
    # A folder that had already used this token has not dialled, and may have been revoked since.
    asyncio.run(identity.check())
    asyncio.run(identity.renew_if_due())
    tell(f'Logged in to {identity.address} as "{identity.name}".')


def revoke(
    name: Annotated[
        str, Argument(metavar="NAME", help="An agent, an analyst, a device or a fleet.")
    ],
    state: State = None,
    tokens: Annotated[
        bool, Option("--tokens", help="Stop a fleet's tokens. Devices that have enrolled stay.")
    ] = False,
    fleet: Annotated[
        bool, Option("--fleet", help="Stop a fleet's tokens, and revoke all its devices.")
    ] = False,
) -> None:
    """End a member's certificate or its unused token, and cut its connection."""
    with closing(_authority(state, patience=0)) as authority:
        if fleet:
            devices = counted(authority.fleets.revoke(name), "device")
            tell(f'Revoked {devices} of "{name}", and stopped its tokens.')
        elif tokens:
            authority.fleets.stop_tokens(name)
            tell(f'Stopped the tokens of "{name}". Devices that have enrolled stay.')
        else:
            authority.revoke(name)
            tell(f'Revoked "{name}".')
            its_fleet = name.rpartition("-")[0]
            if authority.fleets.device(name) and authority.fleets.roll(its_fleet).uses_left:
                tell(
                    "warning: Whoever has the fleet's token can still enrol under a new name; "
                    f"`splitfit revoke {its_fleet} --tokens` stops that."
                )


def authority(
    state: State = None,
    replace: Annotated[
        bool, Option("--replace", help="Make a new CA, which members take up as they connect.")
    ] = False,
    retire: Annotated[
        bool, Option("--retire", help="End the change: only the new CA counts from now on.")
    ] = False,
    cut_off: Annotated[
        bool, Option("--cut-off", help="With --retire, do so although some are not ready.")
    ] = False,
) -> None:
    """Show or replace the coordinator's certificate authority (CA)."""
    from splitfit.remote import coordinator_folder
    from splitfit_proto.transport.certificates import fingerprint

    if replace and retire:
        raise InputError("give --replace, and --retire later, once the members have connected.")
    if cut_off and not retire:
        raise InputError("--cut-off goes with --retire.")
    with closing(_authority(state, patience=0)) as opened:
        succession = opened.succession
        if replace:
            succession.begin()
        elif retire:
            jobs = coordinator_folder.jobs(state or default_state("coordinator"), 0)
            if succession.successor() and (ids := [job.id for job in jobs if not job.ended]):
                raise InputError(
                    f"open jobs hold keys that were signed under the old CA ({', '.join(ids)}); "
                    "let them end, or cancel them."
                )
            _list("Cut off", succession.retire(cut_off=cut_off))
            tell("Retired the old CA.")
        ca, *successors = succession.trusted()
        print(f"CA: {fingerprint(ca.public_key())}")
        for successor in successors:
            print(f"New CA: {fingerprint(successor.public_key())}")
            _list("Not ready, and cut off by --retire", waiting := succession.waiting())
            if not waiting:
                print("Everyone is ready for `splitfit authority --retire`.")


def _list(title: str, members: "list[Member]") -> None:
    if members:
        print(f"{title}:")
    for member in members:
        token = "open fleet token" if member.role == "device" else "open token"
        print(f"  {member.name} ({token if member.state == 'invited' else member.role})")


def read_token(token: str | None, file: Path | None = None) -> str | None:
    """From the command line, a file ("-" is standard input), or else the environment."""
    from splitfit_state.folder import read_secret

    if file is None:
        return token if token is not None else os.environ.get(TOKEN_VARIABLE) or None
    if token is not None:
        raise InputError("give the token or --token-file, and not both.")
    try:
        if str(file) == "-":
            return sys.stdin.read(MAX_TOKEN_BYTES).strip()
        return read_secret(file, MAX_TOKEN_BYTES)
    except OSError as error:
        # The path is left out, as it may be a token that was given in the wrong place.
        raise InputError(f"cannot read the token file: {str(error.strerror).lower()}.") from None


def _authority(state: Path | None, patience: float) -> "Authority":
    """That of a coordinator which has run. A script may have started it only a moment ago."""
    from splitfit_coordinator.membership.authority import FILE_NAME, Authority

    folder, began, told = state or default_state("coordinator"), time.monotonic(), False
    while True:
        # Opening it blindly would make a second CA in a mistyped folder.
        if (folder / FILE_NAME).exists():
            authority = Authority(folder)
            if authority.address is not None:
                return authority
            authority.close()
        if (waited := time.monotonic() - began) >= patience:
            raise InputError(
                f'no coordinator has run on "{folder}"; start splitfit coordinator, or pass its '
                "--state."
            )
        if waited >= _SILENT_SECONDS and not told:
            tell(f'Waiting up to {patience:g} s for a coordinator to start on "{folder}".')
            told = True
        time.sleep(0.1)
