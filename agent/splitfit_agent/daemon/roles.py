"""Whether an agent is a fleet's device. Its token or its folder says so, and no flag."""

from pathlib import Path

from splitfit_agent.membership.identity import FILE_NAME, Identity
from splitfit_agent.membership.refusals import refuse_device_as_keeper
from splitfit_core.errors import InputError
from splitfit_proto.transport.tokens import Token


def refuse_approval_at_a_device(required: object) -> None:
    if required is True:
        raise InputError(
            "a fleet's device cannot hold jobs for approval; take require_approval out of its "
            "policy, or enrol it as a site."
        )


def is_device(folder: Path, token: str | None, *, once: bool, keeper: bool) -> bool:
    """It refuses options that do not suit the answer, before any token is spent."""
    if once and keeper:
        raise InputError("a keeper must stay connected, so --once cannot go with --keeper.")
    if token is not None:
        role = Token.from_text(token).holder.role
    elif once or (folder / FILE_NAME).exists():
        role = Identity.load(folder, "agent").role
    else:
        return False
    if role != "device" and once:
        raise InputError(
            "--once is for a fleet's devices, since an ordinary job waits for every site; "
            "`splitfit invite NAME --fleet` makes a token for devices."
        )
    if keeper:
        refuse_device_as_keeper(role)
    return role == "device"
