"""A check-in: what one device is asked, and what it replies."""

from msgspec import Struct

from splitfit_core.arrays import digest
from splitfit_core.columns.coding import Description
from splitfit_core.fleet.seals import Seals
from splitfit_core.fleet.sweeps import Reason, Sweep
from splitfit_core.job.sums import Layout, Words

LONGEST_DETAIL = 500


class Ask(Struct, frozen=True):
    sweep: Sweep
    counted: bytes = b""
    """The receipt of the reply that put the device's pull in the lasting sum, if one did."""


class Excuse(Struct, frozen=True):
    reason: Reason
    detail: str = ""
    """A sentence, which may name a column but no cell."""


class Reply(Struct, frozen=True):
    """It holds a description, masked words with their seals, or an excuse."""

    job: str
    sweep: int
    description: Description | None = None
    masked: Words | None = None
    seals: Seals | None = None
    excuse: Excuse | None = None

    @property
    def receipt(self) -> bytes:
        """A sweep's number would not do: a restored or copied device can answer a sweep twice."""
        return digest(self.masked)


def has_overflowed(layout: Layout, words: Words) -> bool:
    """Of a reply or a sum that is not masked."""
    count = Layout(tuple(field for field in layout.fields if field.name == "overflows"))
    return bool(words[layout.words_of(count)].any())
