"""The CA's key, and the kinds of certificate that it signs."""

import secrets
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from splitfit_proto.transport import certificates
from splitfit_proto.transport.certificates import CLOCK_SKEW_SECONDS, Holder, Key, PublicKey

# Every member pins it, so its expiry would cut off all who missed its replacement.
_CA_SECONDS = 100 * 365 * 24 * 3600
# A CA and a token need no start, and one from a clock that was ahead would lock their users out.
_LONG_AGO = datetime(2000, 1, 1, tzinfo=UTC).timestamp()
# Members can reach a coordinator whose clock has jumped ahead only until its own certificate falls
# due, which is 10 days at most. This share of a year covers what it issues meanwhile.
_MEMBER_BACKDATING = 1 / 36


@dataclass(frozen=True)
class Issuer:
    certificate: x509.Certificate
    key: Key = field(repr=False)

    @staticmethod
    def create() -> "Issuer":
        return _self_signed(_named(f"splitfit CA {secrets.token_hex(4)}"), certificates.new_key())

    def backdated(self) -> "Issuer":
        """Itself, unless its certificate is not valid yet. All that it has signed stays good."""
        if certificates.start(self.certificate) <= max(time.time(), _LONG_AGO):
            return self
        return _self_signed(self.certificate.subject, self.key)

    def link_to(self, ca: x509.Certificate) -> x509.Certificate:
        """A cross-certificate, by which whoever trusts this CA can come to trust that one."""
        ends = certificates.expiry(ca)
        return (
            _draft(ca.subject, self.certificate.subject, ca.public_key(), _LONG_AGO, ends)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .sign(self.key, hashes.SHA256())
        )

    def for_server(self, key: PublicKey, expires: float) -> x509.Certificate:
        name, purpose = x509.DNSName(certificates.SERVER_NAME), ExtendedKeyUsageOID.SERVER_AUTH
        starts = time.time() - CLOCK_SKEW_SECONDS
        return self._issue("splitfit coordinator", name, purpose, key, starts, expires)

    def for_client(self, holder: Holder, key: PublicKey, expires: float) -> x509.Certificate:
        """It has neither the server's name nor its purpose, so it cannot pose as the server."""
        name, purpose, now = holder.to_uri(), ExtendedKeyUsageOID.CLIENT_AUTH, time.time()
        starts = now - CLOCK_SKEW_SECONDS - _MEMBER_BACKDATING * (expires - now)
        if holder.guest:
            starts = min(starts, _LONG_AGO)
        return self._issue("splitfit client", name, purpose, key, starts, expires)

    def _issue(
        self,
        subject: str,
        name: x509.GeneralName,
        purpose: x509.ObjectIdentifier,
        key: PublicKey,
        starts: float,
        expires: float,
    ) -> x509.Certificate:
        return (
            _draft(_named(subject), self.certificate.subject, key, starts, expires)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
            .add_extension(x509.SubjectAlternativeName([name]), critical=False)
            .sign(self.key, hashes.SHA256())
        )


def _self_signed(name: x509.Name, key: Key) -> Issuer:
    certificate = (
        _draft(name, name, key.public_key(), _LONG_AGO, time.time() + _CA_SECONDS)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .sign(key, hashes.SHA256())
    )
    return Issuer(certificate, key)


def _named(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _draft(
    subject: x509.Name, issuer: x509.Name, key: PublicKey, starts: float, expires: float
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.fromtimestamp(starts, UTC))
        .not_valid_after(datetime.fromtimestamp(expires, UTC))
    )
