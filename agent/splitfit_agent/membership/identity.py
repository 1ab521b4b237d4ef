"""A member's key and certificate, in its state folder. Analysts use this too, so no torch."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import grpc
import msgspec
from cryptography import x509

from splitfit_agent.membership import key_files, refusals
from splitfit_agent.membership.joining import enrol
from splitfit_agent.membership.succession import Successor
from splitfit_core.errors import InputError, SplitfitError
from splitfit_proto.messages.enrolment_pb2 import Caller, Succession
from splitfit_proto.services.enrolment_pb2_grpc import EnrolmentStub
from splitfit_proto.transport import certificates
from splitfit_proto.transport.certificates import Holder, Key, Role, key_from_pem, to_pem
from splitfit_proto.transport.channels import dial, split_address
from splitfit_proto.transport.tokens import Token
from splitfit_state.folder import write_durably

log = logging.getLogger(__name__)

FILE_NAME = "identity.json"
_CALL_SECONDS = 15
_LOOK_SECONDS = 5
_BETWEEN_LOOKS_SECONDS = 3600
_AFTER_A_FAILED_LOOK_SECONDS = 60

_HOW_TO_ENROL: dict[Role, str] = {
    "agent": "splitfit agent FILE --join TOKEN",
    "analyst": "splitfit login TOKEN",
    "device": "splitfit agent FILE --join TOKEN",
}


class Identity:
    def __init__(
        self,
        folder: Path,
        address: str,
        ca: x509.Certificate,
        certificate: x509.Certificate,
        key: Key,
    ) -> None:
        self.address = address
        """Assign to it to dial elsewhere for now. `move_to` lasts."""
        self.ca = ca
        self.certificate = certificate
        self._holder = Holder.of(certificate)
        self._folder = folder
        self._stored_address = address
        self._key = key
        self.successor: Successor | None = None
        """Shown to the coordinator. Peers, who may not know it yet, are shown `certificate`."""
        self.next_look = 0.0
        """When to ask again whether the CA is being replaced."""
        self._retired: list[str] = []

    @staticmethod
    def load(folder: Path, role: Role | None = None) -> "Identity":
        """With a `role`, a folder of another role is refused. A device is a kind of agent."""
        identity = _load(folder)
        if identity is None:
            how = (
                _HOW_TO_ENROL[role]
                if role
                else '" or "'.join(dict.fromkeys(_HOW_TO_ENROL.values()))
            )
            raise InputError(
                f'"{folder}" is not enrolled; get a token from the coordinator\'s operator '
                f'(splitfit invite), and run "{how}".'
            )
        if role is not None and not _serves_as(identity.role, role):
            raise InputError(
                f'"{folder}" belongs to the {identity.role} "{identity.name}", and this needs '
                f"{_a(role)}'s; pass another --state."
            )
        return identity

    @staticmethod
    async def join(
        token: str, folder: Path, role: Role, *, address: str | None = None, patience: float = 10
    ) -> "Identity":
        """Enrol, unless the folder already did so with this token.

        `address` replaces the token's, and is remembered. An absent coordinator is waited for, for
        `patience` seconds.
        """
        invitation = Token.from_text(token)
        guest = invitation.holder
        if not _serves_as(guest.role, role):
            how = _HOW_TO_ENROL[guest.role]
            raise InputError(f'this token is for {_a(guest.role)}; use it with "{how}".')
        if (earlier := _load(folder)) is not None:
            same_ca = earlier.knows(invitation.ca)
            if not same_ca or (earlier.fleet or earlier.name, earlier.role) != (
                guest.name,
                guest.role,
            ):
                whose = "this" if same_ca else "another"
                raise InputError(
                    f'"{folder}" is already enrolled, as the {earlier.role} "{earlier.name}" of '
                    f"{whose} coordinator; pass another --state, or delete its {FILE_NAME}."
                )
            if earlier.fleet or earlier._holder.invitation == guest.invitation:
                if address is not None and address != earlier.address:
                    earlier.move_to(address)
                if earlier.fleet:
                    await earlier._rejoin(invitation, patience)
                return earlier
        address = address or invitation.address
        split_address(address)
        key = await asyncio.to_thread(key_files.joining_key, folder, guest.invitation)
        certificate = await enrol(invitation, key, address, patience)
        identity = Identity(folder, address, invitation.ca, certificate, key)
        await asyncio.to_thread(identity._store, invitation.ca, certificate, None)
        (folder / key_files.JOINING_FILE_NAME).unlink(missing_ok=True)
        return identity

    @property
    def name(self) -> str:
        return self._holder.name

    @property
    def role(self) -> Role:
        return self._holder.role

    @property
    def fleet(self) -> str | None:
        """None unless this is a device."""
        return self._holder.fleet

    def whoami(self) -> dict[str, str | None]:
        """What `splitfit agent --whoami` prints."""
        return {
            "name": self.name,
            "role": self.role,
            "fleet": self.fleet,
            "coordinator": self.address,
            "fingerprint": self.fingerprint,
            "expires": self.certificate.not_valid_after_utc.isoformat(),
        }

    @property
    def fingerprint(self) -> str:
        return certificates.fingerprint(self._key.public_key())

    @property
    def renewal_time(self) -> float:
        return certificates.renewal_time(self.certificate)

    @property
    def is_early(self) -> bool:
        """By this machine's clock, the certificate is not valid yet."""
        return time.time() < certificates.start(self.certificate)

    def move_to(self, address: str) -> None:
        """The coordinator is dialled there from now on."""
        split_address(address)
        self.address = self._stored_address = address
        self._store(self.ca, self.certificate, self.successor)

    def knows(self, ca: x509.Certificate) -> bool:
        """Whether that is, was or will be the CA of our coordinator."""
        held = (self.ca, self.successor.ca) if self.successor else (self.ca,)
        return _key_of(ca) in (*self._retired, *map(_key_of, held))

    def channel(self) -> grpc.aio.Channel:
        if new := self.successor:
            return dial(self.address, self.ca, new.certificate, self._key, new.ca)
        return dial(self.address, self.ca, self.certificate, self._key)

    def sign(self, data: bytes) -> bytes:
        """`splitfit_proto.transport.certificates.signer` verifies it."""
        return certificates.sign(self._key, data)

    def verify_site(self, site: str, der: bytes, signature: bytes, data: bytes) -> str:
        """Raise unless that site of our coordinator signed `data`. Gives its key's fingerprint."""
        try:
            certificate = x509.load_der_x509_certificate(der)
        except ValueError:
            raise SplitfitError(f'the certificate of site "{site}" cannot be read.') from None
        holder = certificates.signer(self.ca, certificate, signature, data)
        if (holder.name, holder.role) != (site, "agent"):
            raise SplitfitError(f'a key of site "{site}" was signed by another member.')
        return certificates.fingerprint(certificate.public_key())

    def explain(self, error: grpc.aio.AioRpcError) -> SplitfitError:
        """What to tell the user about a failed call on `channel`."""
        # An expired certificate fails in the handshake, where the coordinator can give no reason.
        if time.time() > certificates.expiry(self.certificate):
            return refusals.RefusedError(
                f'the certificate of "{self.name}" expired on '
                f"{self.certificate.not_valid_after_utc:%Y-%m-%d}. {refusals.our_time()} "
                f"{refusals.ASK_AGAIN}"
            )
        explained = refusals.explain(error, self.address)
        if error.code() == grpc.StatusCode.UNAVAILABLE and self.is_early:
            return type(explained)(
                f'{explained} The certificate of "{self.name}" is not valid until '
                f"{self.certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC. Unless this "
                "machine's clock is behind, it was issued while the coordinator's was ahead, and "
                "a new token mends that."
            )
        return explained

    async def check(self) -> None:
        """Raise unless the coordinator answers, and takes us for a member."""
        async with self._calling() as channel:
            await EnrolmentStub(channel).Check(Caller(), timeout=_CALL_SECONDS)

    async def renew_if_due(self) -> None:
        """The key stays the same. Open channels carry on with the certificate that they have."""
        if time.time() >= self.renewal_time:
            async with self._calling() as channel:
                issued = await EnrolmentStub(channel).Renew(Caller(), timeout=_CALL_SECONDS)
            certificate = x509.load_der_x509_certificate(issued.certificate)
            # If the CA was retired since we last asked, the look below brings the new one.
            if certificate.issuer == self.ca.subject:
                self._store(self.ca, certificate, self.successor)
        if self.successor is not None or time.time() >= self.next_look:
            try:
                await self.follow_authority()
            except SplitfitError as error:
                self.next_look = time.time() + _AFTER_A_FAILED_LOOK_SECONDS
                log.debug("cannot ask whether the CA is being replaced: %s", error)

    async def follow_authority(self) -> None:
        """Collect a certificate from the CA's successor, or let go of a CA that was retired."""
        async with self._calling() as channel:
            try:
                offer = await EnrolmentStub(channel).Follow(Caller(), timeout=_LOOK_SECONDS)
            except grpc.aio.AioRpcError as error:
                if error.code() != grpc.StatusCode.UNIMPLEMENTED:
                    raise
                offer = Succession()  # An earlier release, whose CA never changes.
        self.next_look = time.time() + _BETWEEN_LOOKS_SECONDS
        if (held := self.successor) and offer.ca == certificates.to_der(held.ca):
            self._store(held.ca, held.certificate, None)
            log.info("the old CA was retired, and only %s is trusted now", _key_of(self.ca))
        if not offer.successor:
            return
        new, held = Successor.verified(offer, self.ca, self.certificate), self.successor
        if held is None:
            self._store(self.ca, self.certificate, new)
            log.info("the CA is being replaced by %s", _key_of(new.ca))
            await self.follow_authority()  # With the new certificate, which shows that we have it.
        elif held.ca != new.ca:
            raise SplitfitError("the coordinator offered a second new CA in place of the first.")
        elif certificates.expiry(new.certificate) > certificates.expiry(held.certificate):
            self._store(self.ca, self.certificate, new)

    async def _rejoin(self, token: Token, patience: float) -> None:
        """A device keeps its key and name under any token of its fleet."""
        expired = time.time() > certificates.expiry(self.certificate)
        if not expired and self._holder.invitation == token.holder.invitation:
            return
        if not expired and _key_of(token.ca) in self._retired:
            return
        try:
            certificate = await enrol(token, self._key, self.address, patience if expired else 0)
        except SplitfitError as error:
            if expired:
                raise
            # The certificate in hand may well be good, and the next call will tell.
            log.warning("the token was not used: %s", error)
            return
        await asyncio.to_thread(self._store, token.ca, certificate, None)

    @asynccontextmanager
    async def _calling(self) -> AsyncIterator[grpc.aio.Channel]:
        try:
            async with self.channel() as channel:
                yield channel
        except grpc.aio.AioRpcError as error:
            raise self.explain(error) from None

    def _store(
        self, ca: x509.Certificate, certificate: x509.Certificate, successor: Successor | None
    ) -> None:
        """They are used only once they are on disk. A site and its keeper share this object, so
        call it on their loop."""
        retired = sorted({*self._retired, _key_of(self.ca)} - {_key_of(ca)})
        stored = key_files.Enrolled(
            key_files.SUCCESSION_FORMAT if successor or retired else key_files.FORMAT,
            self._stored_address,
            _text(ca),
            _text(certificate),
            certificates.key_to_pem(self._key).decode(),
            (_text(successor.ca), _text(successor.certificate)) if successor else None,
            retired,
        )
        write_durably(self._folder / FILE_NAME, msgspec.json.encode(stored))
        self.ca, self.certificate, self._holder = ca, certificate, Holder.of(certificate)
        self.successor, self._retired = successor, retired


def _text(certificate: x509.Certificate) -> str:
    return to_pem(certificate).decode()


def _key_of(ca: x509.Certificate) -> str:
    return certificates.fingerprint(ca.public_key())


def _serves_as(role: Role, wanted: Role) -> bool:
    return role == wanted or (role, wanted) == ("device", "agent")


def _a(role: Role) -> str:
    return "a device" if role == "device" else f"an {role}"


def _load(folder: Path) -> Identity | None:
    if (stored := key_files.read(folder / FILE_NAME, key_files.Enrolled)) is None:
        return None
    try:
        ca = x509.load_pem_x509_certificate(stored.ca.encode())
        certificate = x509.load_pem_x509_certificate(stored.certificate.encode())
        key = key_from_pem(stored.key.encode())
        identity = Identity(folder, stored.address, ca, certificate, key)
        identity._retired = stored.retired
        if stored.successor is not None:
            pems = map(str.encode, stored.successor)
            identity.successor = Successor(*map(x509.load_pem_x509_certificate, pems))
        return identity
    except (ValueError, SplitfitError):
        raise key_files.damaged(folder / FILE_NAME) from None
