"""All that a site must keep of a job to go on after a restart."""

from msgspec import Struct, field

from splitfit_core.arrays import Arrays
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Envelope, Opening
from splitfit_core.job.sums import Words


class MaskKeys(Struct, frozen=True):
    """Made anew at each opening, so a site that loses them cannot use a mask twice."""

    round: int
    """That of the opening."""
    secret: bytes
    seeds: dict[str, bytes] = {}
    """Shared with each neighbour, once their keys have come."""
    dealt: tuple[int, int] = (0, 0)
    """The last round and attempt for which shares went out."""
    revealed: tuple[int, bytes] = (0, b"")
    """The last round whose sum this site helped to open, and a digest of the sites in it."""
    fingerprints: dict[str, str] = {}
    """Of each neighbour's identity, for a policy that changes. The first release kept none."""


class Record(Struct, frozen=True):
    data: bytes
    """The fingerprint of the table that the job began with."""
    opening: Opening
    """What the site agreed to."""
    terms: bytes
    """A digest of its sites and options."""
    round: int
    asked: bytes
    """A digest of the round's request, less its attempt."""
    state: Arrays
    reply: Words
    keys: MaskKeys | None = None
    envelopes: tuple[Envelope, ...] = field(default=(), name="letters")
    """Those that go out with the reply, not yet sealed."""
    revision: int = 0
    """Of the protocol, as the site's description gave it."""
    limits_cells: bool = False
    """False if the first release began the job."""
    snapshot: bytes = b""
    """Where the rows of `data` are in the site's files. The first release kept none."""


class LostRecordError(SplitfitError):
    """The site has no record of the round before the one that it is asked."""
