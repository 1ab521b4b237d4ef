"""The record of fleets: their tokens, and the devices that enrolled with them."""

import sqlite3
import time
from dataclasses import dataclass

from splitfit_coordinator.membership.standing import Member, NotAdmittedError, require_room
from splitfit_core.errors import InputError
from splitfit_core.text import nearest
from splitfit_proto.transport.certificates import Holder
from splitfit_state.database import Database

_SELECT = "SELECT name, 'device', state, fingerprint, expires FROM devices"
_IN_GOOD_STANDING = "FROM devices WHERE fleet = ? AND state = 'enrolled' AND expires > ?"

BARRED = " by name, so it can enrol again only with an empty state folder"


@dataclass(frozen=True)
class Roll:
    """A fleet in numbers."""

    enrolled: int
    expired: int
    revoked: int
    uses_left: int
    """Over all its tokens that are still good."""
    open_until: float
    """When the last of those runs out, or 0."""


class Fleets:
    """Part of an `Authority`, which issues the tokens and the certificates."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def names(self) -> list[str]:
        rows = self._database.select("SELECT DISTINCT fleet FROM fleet_tokens ORDER BY fleet")
        return [name for (name,) in rows]

    def require(self, fleet: str) -> None:
        if fleet not in (names := self.names()):
            near = nearest(fleet[:200], names, any_case=True)
            hint = (
                f'did you mean "{near}"?' if near else "`splitfit invite NAME --fleet` makes one."
            )
            raise InputError(f'there is no fleet "{fleet[:200]}"; {hint}')

    def enrolled(self, fleet: str) -> set[str]:
        """The names of its devices that are in good standing."""
        rows = self._database.select(f"SELECT name {_IN_GOOD_STANDING}", (fleet, time.time()))
        return {name for (name,) in rows}

    def devices(self, fleet: str) -> list[Member]:
        """All that ever enrolled."""
        rows = self._database.select(f"{_SELECT} WHERE fleet = ? ORDER BY name", (fleet,))
        return [Member(*row).as_of_now() for row in rows]

    def device(self, name: str) -> Member | None:
        rows = self._database.select(f"{_SELECT} WHERE name = ?", (name,))
        return Member(*rows[0]).as_of_now() if rows else None

    def roll(self, fleet: str) -> Roll:
        values = {"fleet": fleet, "now": time.time()}
        [devices] = self._database.select(
            "SELECT total(state = 'enrolled' AND expires > :now), "
            "total(state = 'enrolled' AND expires <= :now), total(state = 'revoked') "
            "FROM devices WHERE fleet = :fleet",
            values,
        )
        [(uses_left, open_until)] = self._database.select(
            "SELECT total(uses - used), coalesce(max(expires), 0) FROM fleet_tokens "
            "WHERE fleet = :fleet AND NOT stopped AND expires > :now AND used < uses",
            values,
        )
        enrolled, expired, revoked = map(int, devices)
        return Roll(enrolled, expired, revoked, int(uses_left), open_until)

    def stop_tokens(self, fleet: str) -> None:
        """No more devices enrol. Those that have enrolled stay."""
        self.require(fleet)
        with self._database.transaction() as sql:
            sql.execute("UPDATE fleet_tokens SET stopped = 1 WHERE fleet = ?", (fleet,))

    def revoke(self, fleet: str) -> int:
        """End its tokens and all its devices' certificates. Gives the number of those devices."""
        with self._database.transaction() as sql:
            self.stop_tokens(fleet)
            change = "UPDATE devices SET state = 'revoked' WHERE fleet = ? AND state != 'revoked'"
            return sql.execute(change, (fleet,)).rowcount

    def is_barred(self, name: str) -> bool:
        """Whether the device was revoked by name, and not with its whole fleet."""
        query = "SELECT 1 FROM devices WHERE name = ? AND barred"
        return bool(self._database.select(query, [name]))

    def enter(self, guest: Holder, name: str, fingerprint: str, expires: float) -> None:
        """A key that is in good standing uses nothing up, so a device may always ask again."""
        with self._database.transaction() as sql:
            known = self.device(name)
            if known is not None and known.fingerprint != fingerprint:
                raise NotAdmittedError(f'another device is called "{name}".')
            if known is None or known.state != "enrolled":
                if self.is_barred(name):
                    raise NotAdmittedError(f'the device "{name}" was revoked{BARRED}.')
                _use_token(sql, guest.invitation)
                require_room(sql, name)
            sql.execute(
                "INSERT INTO devices VALUES (?, ?, 'enrolled', ?, ?, 0) "
                "ON CONFLICT (name) DO UPDATE SET state = 'enrolled', expires = excluded.expires",
                (name, guest.name, fingerprint, expires),
            )


def _use_token(sql: sqlite3.Connection, invitation: str) -> None:
    query = "SELECT uses, used, expires, stopped FROM fleet_tokens WHERE invitation = ?"
    if (row := sql.execute(query, (invitation,)).fetchone()) is None:
        raise NotAdmittedError("the token is not in the coordinator's records.")
    uses, used, expires, stopped = row
    if stopped:
        raise NotAdmittedError("the token was stopped.")
    if expires <= time.time():
        raise NotAdmittedError("the token has expired.")
    if used >= uses:
        raise NotAdmittedError(f"the token is used up (--uses was {uses:,}).")
    sql.execute("UPDATE fleet_tokens SET used = used + 1 WHERE invitation = ?", (invitation,))
