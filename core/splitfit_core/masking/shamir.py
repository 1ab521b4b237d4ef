"""Shamir's secret sharing, over the field of 2^127 − 1 elements."""

import secrets
from collections.abc import Mapping

SECRET_BYTES = 16
_PRIME = 2**127 - 1


def new_secret() -> bytes:
    return secrets.randbelow(_PRIME).to_bytes(SECRET_BYTES)


def split(secret: bytes, shares: int, threshold: int) -> list[bytes]:
    # It imports doctest and pdb, which few jobs should pay for.
    import shamirs

    parts = shamirs.shares(int.from_bytes(secret), shares, _PRIME, threshold)
    return [part.value.to_bytes(SECRET_BYTES) for part in parts]


def combine(shares: Mapping[int, bytes], threshold: int) -> bytes:
    """`shares` are by their place in what `split` returned."""
    import shamirs

    parts = [
        shamirs.share(place + 1, int.from_bytes(share) % _PRIME, _PRIME)
        for place, share in shares.items()
    ]
    secret: int = shamirs.interpolate(parts, threshold=threshold)
    return secret.to_bytes(SECRET_BYTES)
