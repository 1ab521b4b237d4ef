"""Who belongs: the CA, and its record of invitations, members and revocations."""

import json
import secrets
import sqlite3
import time
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Literal

from cryptography import x509

from splitfit_coordinator.membership.fleets import BARRED, Fleets
from splitfit_coordinator.membership.issuer import Issuer
from splitfit_coordinator.membership.schema import MIGRATIONS
from splitfit_coordinator.membership.standing import Member, require_room
from splitfit_coordinator.membership.standing import NotAdmittedError as NotAdmittedError
from splitfit_coordinator.membership.succession import Succession
from splitfit_core.errors import InputError
from splitfit_proto.transport import certificates, limits
from splitfit_proto.transport.certificates import (
    Holder,
    Key,
    PublicKey,
    Role,
    fingerprint,
    new_key,
    to_pem,
)
from splitfit_proto.transport.tokens import Token
from splitfit_state.database import Database
from splitfit_state.folder import make_private

FILE_NAME = "members.sqlite"

_DAY = 24 * 3600
TOKEN_SECONDS = _DAY
LONGEST_TOKEN_SECONDS = 365 * _DAY
MEMBER_SECONDS = 365 * _DAY
SERVER_SECONDS = 30 * _DAY
FLEET_TOKEN_USES = 1_000

_SELECT = "SELECT name, role, state, fingerprint, expires FROM members"
_GOOD = "state = 'enrolled' AND expires > ?"
_AMONG = "IN (SELECT value FROM json_each(?))"


class Authority:
    """Threads may share one, and other processes may open the same folder."""

    def __init__(
        self,
        folder: Path,
        *,
        member_lifetime: float = MEMBER_SECONDS,
        server_lifetime: float = SERVER_SECONDS,
    ) -> None:
        self._member_lifetime = member_lifetime
        self._server_lifetime = server_lifetime
        make_private(folder)
        self._database = Database(folder / FILE_NAME, MIGRATIONS)
        self._known = self._stored_issuer()
        self._reader = Database(folder / FILE_NAME, MIGRATIONS)
        self.succession = Succession(self._database, self._reader)
        self.fleets = Fleets(self._database)

    def close(self) -> None:
        self._reader.close()
        self._database.close()

    @property
    def _issuer(self) -> Issuer:
        # Another process may have retired the CA.
        if not certificates.same_authority(self._known.certificate, self.succession.trusted()[0]):
            self._known = self._stored_issuer()
        return self._known

    @property
    def ca(self) -> x509.Certificate:
        return self._issuer.certificate

    @property
    def address(self) -> str | None:
        """What others dial, and so what tokens carry. The server sets it when it starts."""
        address: str | None = self._database.select("SELECT address FROM authority")[0][0]
        return address

    def advertise(self, address: str) -> None:
        with self._database.transaction() as sql:
            sql.execute("UPDATE authority SET address = ?", (address,))

    def invite(
        self, name: str, role: Role, lifetime: float = TOKEN_SECONDS, *, replace: bool = False
    ) -> str:
        """A one-time token. The name's earlier tokens and certificates stop counting."""
        token, expires = self._token(name, role, lifetime)
        holder = token.holder
        with self._database.transaction() as sql:
            if name in self.fleets.names():
                raise InputError(f'"{name}" is a fleet; pass --fleet, or choose another name.')
            if self.fleets.device(name) is not None:
                raise InputError(f'"{name}" is a device, which enrols with its fleet\'s token.')
            earlier = _find(sql, "name", name)
            if earlier is not None and earlier.state == "enrolled" and not replace:
                raise InputError(
                    f'"{name}" is already enrolled; pass --replace to end its certificate and '
                    "invite it again."
                )
            require_room(sql, name)
            if earlier is not None and earlier.state == "revoked":
                owner = f"{name}/{holder.invitation}"
                sql.execute("INSERT OR REPLACE INTO owners VALUES (?, ?)", (name, owner))
            sql.execute(
                "INSERT OR REPLACE INTO members VALUES (?, ?, 'invited', NULL, ?, ?)",
                (name, role, expires, holder.invitation),
            )
        return token.to_text()

    def invite_fleet(
        self,
        name: str,
        uses: int = FLEET_TOKEN_USES,
        lifetime: float = TOKEN_SECONDS,
        *,
        replace: bool = False,
    ) -> str:
        """A token for `uses` devices. The fleet's earlier tokens go on, unless it replaces them."""
        if not 1 <= uses <= limits.MAX_MEMBERS:
            raise InputError(
                f"--uses must be from 1 to {limits.MAX_MEMBERS:,} (MAX_MEMBERS), but is {uses:,}."
            )
        token, expires = self._token(name, "device", lifetime)
        with self._database.transaction() as sql:
            taken = _find(sql, "name", name) or self.fleets.device(name)
            if taken is not None:
                raise InputError(
                    f'the {taken.role} "{name}" has that name; choose another for the fleet.'
                )
            if replace and name in self.fleets.names():
                self.fleets.stop_tokens(name)
            row = token.holder.invitation, name, uses, expires
            sql.execute("INSERT INTO fleet_tokens VALUES (?, ?, ?, 0, ?, 0)", row)
        return token.to_text()

    def revoke(self, name: str) -> None:
        """End a member's or a device's certificates, or a token that is not used yet."""
        with self._database.transaction() as sql:
            for change in (
                "members SET state = 'revoked'",
                "devices SET state = 'revoked', barred = 1",
            ):
                if sql.execute(f"UPDATE {change} WHERE name = ?", (name,)).rowcount:
                    return
        if name in self.fleets.names():
            raise InputError(
                f'"{name}" is a fleet; pass --tokens to let no more devices enrol, or --fleet to '
                "revoke all its devices too."
            )
        raise InputError(f'nobody called "{name}" has been invited.')

    def mark_keeper(self, name: str, *, is_site: bool = False) -> None:
        """Remember that an agent is a keeper, and whether it has data too, until a new token."""
        with self._database.transaction() as sql:
            sql.execute(
                "INSERT OR REPLACE INTO keepers SELECT invitation, ? FROM members WHERE name = ?",
                (is_site, name),
            )

    def keepers(self) -> dict[str, bool]:
        """Those in good standing, by name, and whether each is a site too."""
        query = f"SELECT name, is_site FROM keepers JOIN members USING (invitation) WHERE {_GOOD}"
        rows = self._database.select(f"{query} ORDER BY name", (time.time(),))
        return {name: bool(is_site) for name, is_site in rows}

    def members(self) -> list[Member]:
        """Agents and analysts. `fleets` has the devices."""
        rows = self._database.select(f"{_SELECT} ORDER BY name")
        return [Member(*row).as_of_now() for row in rows]

    def enrol(self, guest: Holder, key: PublicKey) -> x509.Certificate:
        """A joiner that lost the reply may ask again, for the same key."""
        if not guest.guest:
            raise NotAdmittedError("only a token can enrol.")
        if guest.role == "device":
            device, expires = guest.device(key), time.time() + self._member_lifetime
            with self._database.transaction():
                self.fleets.enter(guest, device.name, fingerprint(key), expires)
                self.succession.forget(fingerprint(key))
                return self._issuer.for_client(device, key, expires)
        with self._database.transaction() as sql:
            member = _find(sql, "invitation", guest.invitation)
            if member is None:
                raise NotAdmittedError("the token was replaced by a later one for the same name.")
            if member.state == "revoked":
                raise NotAdmittedError("the token was revoked.")
            if member.fingerprint not in (None, fingerprint(key)):
                raise NotAdmittedError("the token has already been used.")
            if member.state == "expired":
                raise NotAdmittedError("the token has expired.")
            return self._certify(sql, replace(guest, guest=False), key)

    def renew(self, holder: Holder, key: PublicKey) -> x509.Certificate:
        with self._database.transaction() as sql:
            self.record(holder, key)
            return self._certify(sql, holder, key)

    def record(self, holder: Holder, key: PublicKey) -> Member:
        """As `admit`, and only for the key that enrolled: a CA's stolen key can certify any."""
        with self._database.transaction(write=False) as sql:
            self.admit(holder)
            # The row that `admit` judged, since a forged certificate may mix two members'.
            if holder.role == "device":
                member = self.fleets.device(holder.name)
            else:
                member = _find(sql, "invitation", holder.invitation)
        if member is None or (member.name, member.role) != (holder.name, holder.role):
            raise NotAdmittedError(f'the certificate of "{holder.name}" is not as it was issued.')
        if member.fingerprint != fingerprint(key):
            raise NotAdmittedError(f'"{holder.name}" enrolled with another key.')
        return member

    def admit(self, holder: Holder) -> None:
        """Raise unless the holder of a certificate, which TLS has verified, is a member now."""
        if holder.guest:
            raise NotAdmittedError("a token is good for enrolment only.")
        whose = f'the certificate of "{holder.name}"'
        if holder.role == "device":
            member, lost = self.fleets.device(holder.name), "is not in the coordinator's records"
        else:
            with self._database.transaction(write=False) as sql:
                member = _find(sql, "invitation", holder.invitation)
            lost = "was replaced by a new invitation"
        if member is None:
            raise NotAdmittedError(f"{whose} {lost}.")
        if member.state != "enrolled":
            how = "was revoked" if member.state == "revoked" else "has expired"
            if holder.role == "device" and self.fleets.is_barred(holder.name):
                how += BARRED
            raise NotAdmittedError(f"{whose} {how}.")

    def owner(self, holder: Holder) -> str:
        """What a member's jobs are filed under. It outlasts new tokens, but not a revocation."""
        with self._database.transaction(write=False) as sql:
            self.admit(holder)
            row = sql.execute("SELECT owner FROM owners WHERE name = ?", (holder.name,)).fetchone()
        return holder.name if row is None else str(row[0])

    def admitted(self, holders: Collection[Holder]) -> set[Holder]:
        """Those of `holders` whom `admit` lets in. Nobody else is looked at."""

        def good(table: str, column: str, values: list[str]) -> set[str]:
            query = f"SELECT {column} FROM {table} WHERE {column} {_AMONG} AND {_GOOD}"
            return {
                row[0] for row in self._database.select(query, (json.dumps(values), time.time()))
            }

        devices = good("devices", "name", [each.name for each in holders if each.fleet])
        others = good("members", "invitation", [each.invitation for each in holders])
        return {
            each
            for each in holders
            if not each.guest
            and (each.name in devices if each.fleet else each.invitation in others)
        }

    def certify_server(self) -> tuple[x509.Certificate, Key]:
        """A new key each time, which is never stored."""
        # The clock may have been set back since this was opened.
        self._known = issuer = self._issuer.backdated()
        key = new_key()
        return issuer.for_server(key.public_key(), time.time() + self._server_lifetime), key

    def _token(self, name: str, role: Role, lifetime: float) -> tuple[Token, float]:
        """With the time at which it runs out."""
        check_name(name)
        if not 0 < lifetime <= LONGEST_TOKEN_SECONDS:
            raise InputError("a token must last for more than no time, and for at most 365 days.")
        if (address := self.address) is None:
            raise InputError("a token carries the coordinator's address, so start that first.")
        holder = Holder(name, role, secrets.token_hex(12), guest=True)
        key, expires = new_key(), time.time() + lifetime
        lasts = expires + certificates.CLOCK_SKEW_SECONDS
        issuer = self._issuer
        guest = issuer.for_client(holder, key.public_key(), lasts)
        return Token(address, issuer.certificate, guest, key), expires

    def _stored_issuer(self) -> Issuer:
        # In one transaction, so that processes that start together make one CA.
        with self._database.transaction() as sql:
            row = sql.execute("SELECT certificate, key FROM authority").fetchone()
            if row is None:
                issuer = Issuer.create()
                row = to_pem(issuer.certificate), certificates.key_to_pem(issuer.key)
                sql.execute("INSERT INTO authority VALUES (?, ?, NULL)", row)
                return issuer
            key = certificates.key_from_pem(row[1])
            stored = Issuer(x509.load_pem_x509_certificate(row[0]), key)
            issuer = stored.backdated()
            if issuer is not stored:
                sql.execute("UPDATE authority SET certificate = ?", [to_pem(issuer.certificate)])
            return issuer

    def _certify(self, sql: sqlite3.Connection, holder: Holder, key: PublicKey) -> x509.Certificate:
        expires = time.time() + self._member_lifetime
        if holder.role == "device":
            sql.execute("UPDATE devices SET expires = ? WHERE name = ?", (expires, holder.name))
        else:
            sql.execute(
                "UPDATE members SET state = 'enrolled', fingerprint = ?, expires = ? "
                "WHERE invitation = ?",
                (fingerprint(key), expires, holder.invitation),
            )
        return self._issuer.for_client(holder, key, expires)


def check_name(name: str) -> None:
    if len(name.encode()) > limits.MAX_NAME_BYTES:
        raise InputError(
            f'the site name "{name[:40]}..." is over {limits.MAX_NAME_BYTES:,} bytes long.'
        )


def _find(
    sql: sqlite3.Connection, column: Literal["name", "invitation"], value: str
) -> Member | None:
    row = sql.execute(f"{_SELECT} WHERE {column} = ?", (value,)).fetchone()
    return None if row is None else Member(*row).as_of_now()
