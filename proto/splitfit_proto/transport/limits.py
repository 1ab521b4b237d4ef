"""How much may travel. These limits are ours; gRPC's own are set to match."""

from splitfit_core.errors import SplitfitError

CHUNK_BYTES = 128 * 2**10
"""Small, because the coordinator may be reading one chunk from each of a thousand sites."""

LARGEST_CHUNK_BYTES = 2**20
_CHUNKS_AT_ONCE = 64

MAX_ARRAY_BYTES = 4 * 2**30
"""All the arrays of one request, or one packed reply."""

MAX_MESSAGE_BYTES = 16 * 2**20
"""One message. Only column names, category levels and envelopes can come near it."""

MAX_PUBLISHED_BYTES = 15 * 2**20
"""A model that is sent to devices. The coordinator keeps each fleet's in memory."""

MAX_PUBLISHED_NETWORK_BYTES = 2 * 2**30
"""A network that is sent to devices. The coordinator sends it from a file."""

MAX_NAME_BYTES = 4 * 2**10
"""A site's name, in UTF-8. It travels in a certificate, in every handshake."""

MAX_TOKEN_BYTES = 64 * 2**10
"""A token, as text or unpacked. A usual one is under 1,000 bytes."""

MAX_MEMBERS = 11_000
"""Devices that are enrolled, and agents and analysts that are enrolled or hold a good token."""

MAX_ENROLMENT_ATTEMPTS = 60
"""Enrolments or renewals in a minute, for each token or member, so none can lock out another."""

MAX_DEVICE_ENROLMENTS = 100
"""Enrolments in a second, for each fleet token. Those that are turned away try again."""

MAX_WAITING_ENROLMENTS = 5_000
"""Enrolments and renewals in hand at once. Those that are turned away try again."""

MAX_CHECK_INS = 1_000
"""Check-ins in hand at once. Devices that are turned away try again."""

MAX_REPLY_BYTES_IN_HAND = 64 * 2**20
"""Devices' replies on their way to the disk. Others wait, and a larger one goes alone."""


def chunk_bytes(sites: int) -> int:
    """Every message costs time, so a job of few sites takes several chunks' worth in each."""
    return min(CHUNK_BYTES * max(_CHUNKS_AT_ONCE // sites, 1), LARGEST_CHUNK_BYTES)


def check_array_bytes(what: str, size: int) -> None:
    if size > MAX_ARRAY_BYTES:
        raise SplitfitError(
            f"{what} would take {size:,} bytes, and splitfit's limit (MAX_ARRAY_BYTES) is "
            f"{MAX_ARRAY_BYTES:,}; use fewer columns."
        )


def check_message_bytes(size: int) -> None:
    if size > MAX_MESSAGE_BYTES:
        raise SplitfitError(
            f"the column names, levels and letters would take {size:,} bytes, and splitfit's limit "
            f"(MAX_MESSAGE_BYTES) is {MAX_MESSAGE_BYTES:,}; use fewer columns, or joined rows."
        )
