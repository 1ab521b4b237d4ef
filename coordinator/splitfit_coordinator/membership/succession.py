"""Replacing the CA. The old one signs all that is in use, while members collect their next
certificates, and one transaction then puts the new one in its place."""

import time
from dataclasses import dataclass
from functools import lru_cache

from cryptography import x509

from splitfit_coordinator.membership.issuer import Issuer
from splitfit_coordinator.membership.standing import Member
from splitfit_core.errors import InputError
from splitfit_core.job.status import OPERATOR
from splitfit_proto.transport.certificates import key_from_pem, key_to_pem, to_pem
from splitfit_state.database import Database

_NOT_READY = """state IN ('enrolled', 'invited') AND expires > :now
    AND coalesce(fingerprint, '') NOT IN (SELECT fingerprint FROM ready)"""
_WAITING = f"""
    SELECT name, role, state, fingerprint, expires FROM members WHERE {_NOT_READY}
    UNION ALL SELECT name, 'device', state, fingerprint, expires FROM devices WHERE {_NOT_READY}
    UNION ALL SELECT fleet, 'device', 'invited', NULL, max(expires) FROM fleet_tokens
        WHERE NOT stopped AND expires > :now AND used < uses GROUP BY fleet
    ORDER BY 2, 1"""

_certificate = lru_cache(8)(x509.load_pem_x509_certificate)


@dataclass(frozen=True)
class Successor:
    issuer: Issuer
    link: x509.Certificate
    """The new CA's name and key, signed by the old CA."""


class Succession:
    """Part of an `Authority`. Another process may begin or end a change at any time."""

    def __init__(self, database: Database, reader: Database) -> None:
        """`reader` is the same file. Handshakes ask it, and must not wait for a write."""
        self._database, self._reader = database, reader

    def trusted(self) -> tuple[x509.Certificate, ...]:
        """The CA, and then its successor if it has one."""
        query = "SELECT authority.certificate, successor.certificate FROM authority"
        [row] = self._reader.select(f"{query} LEFT JOIN successor")
        return tuple(_certificate(pem) for pem in row if pem is not None)

    def under_way(self) -> bool:
        return len(self.trusted()) > 1

    def successor(self) -> Successor | None:
        for certificate, key, link in self._database.select("SELECT * FROM successor"):
            issuer = Issuer(_certificate(certificate), key_from_pem(key))
            return Successor(issuer, _certificate(link))
        return None

    def begin(self) -> None:
        with self._database.transaction() as sql:
            if self.successor() is not None:
                raise InputError(
                    "a change of CA is under way; end it with `splitfit authority --retire` "
                    "before you begin another."
                )
            certificate, key = sql.execute("SELECT certificate, key FROM authority").fetchone()
            new = Issuer.create()
            link = Issuer(_certificate(certificate), key_from_pem(key)).link_to(new.certificate)
            row = to_pem(new.certificate), key_to_pem(new.key), to_pem(link)
            sql.execute("INSERT INTO successor VALUES (?, ?, ?)", row)

    def mark_ready(self, fingerprint: str) -> None:
        """The holder of that key has called with its certificate from the successor."""
        with self._database.transaction() as sql:
            sql.execute("INSERT OR IGNORE INTO ready SELECT ? FROM successor", (fingerprint,))

    def forget(self, fingerprint: str) -> None:
        with self._database.transaction() as sql:
            sql.execute("DELETE FROM ready WHERE fingerprint = ?", (fingerprint,))

    def waiting(self) -> list[Member]:
        """Whom `retire` would cut off. An open token, a fleet's too, is listed as invited."""
        rows = self._database.select(_WAITING, {"now": time.time()})
        # The operator's commands make themselves a new certificate when they need one.
        return [Member(*row) for row in rows if row[0] != OPERATOR]

    def retire(self, *, cut_off: bool = False) -> list[Member]:
        """Gives those who were cut off. They count as expired, so a new token lets them in."""
        with self._database.transaction() as sql:
            if self.successor() is None:
                raise InputError(
                    "no change of CA is under way; `splitfit authority --replace` begins one."
                )
            if (waiting := self.waiting()) and not cut_off:
                names = ", ".join(f'"{each.name}"' for each in waiting[:10])
                more = f" and {len(waiting) - 10:,} more" if len(waiting) > 10 else ""
                raise InputError(
                    f"retiring the old CA would cut off {names}{more}; wait until `splitfit "
                    "authority` lists nobody, or pass --cut-off."
                )
            for table in ("members", "devices"):
                # Not the present time, which a clock that is set back would undo.
                change = f"UPDATE {table} SET expires = 0 WHERE {_NOT_READY}"
                sql.execute(change, {"now": time.time()})
            sql.execute("UPDATE fleet_tokens SET stopped = 1")
            sql.execute(
                "UPDATE authority SET (certificate, key) = (SELECT certificate, key FROM successor)"
            )
            sql.execute("DELETE FROM successor")
            sql.execute("DELETE FROM ready")
        self._database.empty_log()
        return waiting
