"""A device's mask, whose seeds are sealed to a sweep's keepers, and a keeper's way to the seeds."""

import os

from cryptography import x509
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from msgspec.structs import replace

from splitfit_agent.membership.identity import Identity
from splitfit_agent.policy import Policy
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.seals import (
    Seals,
    commitment,
    holdings,
    key_statement,
    layout_of,
    sum_of_masks,
)
from splitfit_core.fleet.sweeps import Sweep
from splitfit_core.job.sums import Words
from splitfit_core.masking.masks import KEY_BYTES, label
from splitfit_proto.transport.certificates import signer, to_der

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)


def check_keepers(sweep: Sweep, identity: Identity, policy: Policy) -> None:
    """Raise unless each key is signed by the member that it names, and the policy allows them."""
    holdings(sweep)
    fingerprints = {
        key.keeper: identity.verify_site(
            key.keeper, key.certificate, key.signature, key_statement(key.keeper, key.public_key)
        )
        for key in sweep.keepers
    }
    policy.check_keepers(fingerprints)


def mask(
    sweep: Sweep, words: Words, whole: bool, identity: Identity, policy: Policy
) -> tuple[Words, Seals]:
    """The seeds are new at each call, and are not kept."""
    check_keepers(sweep, identity, policy)
    device, held = identity.name, holdings(sweep)
    seeds = [os.urandom(KEY_BYTES) for _ in sweep.keepers]
    masked = sum_of_masks(sweep, seeds)
    layout_of(sweep).add(masked, words)
    try:
        boxes = tuple(
            _SUITE.encrypt(
                b"".join(seeds[share] for share in held[key.keeper]),
                X25519PublicKey.from_public_bytes(key.public_key),
                _context(sweep, device, key.keeper),
            )
            for key in sweep.keepers
        )
    except ValueError:
        raise SplitfitError("a keeper's key is not valid.") from None
    commitments = tuple(commitment(sweep, device, *each) for each in enumerate(seeds))
    certificate = to_der(identity.certificate)
    seals = Seals(device, whole, policy.fewest_devices, commitments, boxes, certificate, b"")
    return masked, replace(seals, signature=identity.sign(seals.statement(sweep)))


def unseal(
    sweep: Sweep, seals: Seals, keeper: Identity, key: X25519PrivateKey
) -> dict[int, bytes] | None:
    """The seeds of a keeper's shares. None unless a device of the fleet sealed them to `sweep`."""
    held, device = holdings(sweep), seals.device
    if not len(seals.boxes) == len(seals.commitments) == len(held):
        return None
    try:
        certificate = x509.load_der_x509_certificate(seals.certificate)
        holder = signer(keeper.ca, certificate, seals.signature, seals.statement(sweep))
        box = seals.boxes[list(held).index(keeper.name)]
        opened = _SUITE.decrypt(box, key, _context(sweep, device, keeper.name))
    except (SplitfitError, InvalidTag, ValueError, x509.InvalidVersion, x509.DuplicateExtension):
        return None
    if (holder.name, holder.role, holder.fleet) != (device, "device", sweep.spec.fleet):
        return None
    shares = held[keeper.name]
    if len(opened) != KEY_BYTES * len(shares):
        return None
    seeds = {share: opened[KEY_BYTES * at :][:KEY_BYTES] for at, share in enumerate(shares)}
    kept = all(
        commitment(sweep, device, *each) == seals.commitments[each[0]] for each in seeds.items()
    )
    return seeds if kept else None


def _context(sweep: Sweep, device: str, keeper: str) -> bytes:
    """A box that is copied to another sweep, or into another device's seals, does not open."""
    return label("box", sweep.digest, device, keeper)
