"""Where a member or a device stands, and the refusal of one that does not belong."""

import sqlite3
import time
from dataclasses import dataclass, replace
from typing import Literal

from splitfit_core.errors import SplitfitError
from splitfit_proto.transport import limits
from splitfit_proto.transport.certificates import Role

State = Literal["invited", "enrolled", "expired", "revoked"]

_EVER = """SELECT (SELECT coalesce(max(rowid), 0) FROM members)
    + (SELECT coalesce(max(rowid), 0) FROM devices)"""
_OTHERS = """SELECT
    (SELECT count(*) FROM members WHERE state != 'revoked' AND expires > :now AND name != :name)
    + (SELECT count(*) FROM devices WHERE state = 'enrolled' AND expires > :now)"""


class NotAdmittedError(SplitfitError):
    """The token or certificate is no good, and trying again will not help."""


class FullError(SplitfitError):
    """There is no room for another member."""


@dataclass(frozen=True)
class Member:
    name: str
    role: Role
    state: State
    fingerprint: str | None
    """Of its key, once it has enrolled."""
    expires: float
    """When its latest certificate runs out, or else its token, in seconds since 1970."""

    def as_of_now(self) -> "Member":
        lapsed = self.state != "revoked" and self.expires <= time.time()
        return replace(self, state="expired") if lapsed else self


def require_room(sql: sqlite3.Connection, name: str) -> None:
    # Counting takes longer as a fleet grows, so it is left until the limit may be near.
    if sql.execute(_EVER).fetchone()[0] < limits.MAX_MEMBERS:
        return
    if sql.execute(_OTHERS, {"now": time.time(), "name": name}).fetchone()[0] >= limits.MAX_MEMBERS:
        raise FullError(
            f"splitfit's limit (MAX_MEMBERS) is {limits.MAX_MEMBERS:,} members and open "
            "invitations; revoke some."
        )
