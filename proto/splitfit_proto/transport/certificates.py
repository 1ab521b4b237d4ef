"""What a certificate says, and how its holder signs. The coordinator's CA issues them all."""

import hashlib
from dataclasses import dataclass
from typing import Literal, cast, get_args
from urllib.parse import quote, unquote

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from splitfit_core.errors import SplitfitError

Role = Literal["agent", "analyst", "device"]
Key = ec.EllipticCurvePrivateKey
PublicKey = CertificatePublicKeyTypes

CURVE = ec.SECP256R1()
"""Every TLS library takes it, which is not so of Ed25519."""

SERVER_NAME = "coordinator.splitfit.invalid"
"""The server is verified under this name however it was dialled. Its CA is what tells it apart."""

CLOCK_SKEW_SECONDS = 24 * 3600
"""Certificates are backdated by at least this much, which covers a clock in the wrong time zone."""

# The same key signs TLS handshakes, and nothing that TLS signs begins like this.
_SIGNED_PREFIX = b"splitfit signature 1\0"
_ECDSA = ec.ECDSA(hashes.SHA256())
# 64 bits: two of a million devices share a name once in 37 million such fleets.
_SUFFIX_DIGITS = 16


@dataclass(frozen=True)
class Holder:
    """Whom a client certificate was issued to."""

    name: str
    role: Role
    invitation: str
    """New each time that the name is invited, so that earlier certificates stop counting."""
    guest: bool = False
    """A guest's certificate comes in a token, and is good for enrolment only."""

    @property
    def fleet(self) -> str | None:
        """That of a device, or the one that a token enrols devices in."""
        if self.role != "device":
            return None
        return self.name if self.guest else self.name.rpartition("-")[0]

    def device(self, key: PublicKey) -> "Holder":
        """Whom this fleet's token makes of `key`. The same key always gets the same name."""
        return Holder(f"{self.name}-{fingerprint(key)[:_SUFFIX_DIGITS]}", "device", self.invitation)

    def to_uri(self) -> x509.UniformResourceIdentifier:
        # Not a common name: that holds 64 bytes, and gRPC may take it for a host's name.
        kind = "guest" if self.guest else "member"
        uri = f"splitfit://{kind}/{self.role}/{self.invitation}/{quote(self.name, safe='')}"
        return x509.UniformResourceIdentifier(uri)

    @staticmethod
    def of(certificate: x509.Certificate) -> "Holder":
        """This reads the certificate, and does not verify it."""
        try:
            names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
            [uri] = names.value.get_values_for_type(x509.UniformResourceIdentifier)
            kind, role, invitation, name = uri.removeprefix("splitfit://").split("/")
        except (x509.ExtensionNotFound, ValueError):
            raise SplitfitError("the certificate names no member.") from None
        if kind not in ("guest", "member") or role not in get_args(Role):
            raise SplitfitError("the certificate names no member.")
        return Holder(unquote(name), cast(Role, role), invitation, kind == "guest")


def new_key() -> Key:
    return ec.generate_private_key(CURVE)


def key_to_pem(key: Key) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, serialization.NoEncryption())


def key_from_pem(pem: bytes) -> Key:
    key = serialization.load_pem_private_key(pem, None)
    if not isinstance(key, Key):
        raise ValueError("not an elliptic-curve key")
    return key


def to_pem(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(Encoding.PEM)


def to_der(signed: x509.Certificate | x509.CertificateSigningRequest) -> bytes:
    return signed.public_bytes(Encoding.DER)


def fingerprint(key: PublicKey) -> str:
    """SHA-256 of the public key, in hex. A renewal leaves it as it is."""
    der = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return hashlib.sha256(der).hexdigest()


def expiry(certificate: x509.Certificate) -> float:
    return certificate.not_valid_after_utc.timestamp()


def start(certificate: x509.Certificate) -> float:
    return certificate.not_valid_before_utc.timestamp()


def same_authority(one: x509.Certificate, other: x509.Certificate) -> bool:
    """A CA that had the wrong dates has signed itself again, with the same key."""
    return one.public_key() == other.public_key()


def renewal_time(certificate: x509.Certificate) -> float:
    """A third of the way through its life, which leaves two thirds for being switched off."""
    issued = start(certificate) + CLOCK_SKEW_SECONDS
    return issued + (expiry(certificate) - issued) / 3


def sign(key: Key, data: bytes) -> bytes:
    return key.sign(_SIGNED_PREFIX + data, _ECDSA)


def signer(
    ca: x509.Certificate, certificate: x509.Certificate, signature: bytes, data: bytes
) -> Holder:
    """The member that signed `data`. Whether it is still one, only the coordinator knows."""
    holder, key = Holder.of(certificate), certificate.public_key()
    if holder.guest or not isinstance(key, ec.EllipticCurvePublicKey):
        raise SplitfitError("the certificate names no member.")
    try:
        certificate.verify_directly_issued_by(ca)
        key.verify(signature, _SIGNED_PREFIX + data, _ECDSA)
    except (InvalidSignature, ValueError, TypeError):
        raise SplitfitError("the signature is not that of a member of this coordinator.") from None
    return holder
