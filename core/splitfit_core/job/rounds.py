"""A round: one request to every site, and the sum of their replies."""

from msgspec import Struct, field

from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout


class Envelope(Struct, frozen=True):
    """From one site to another. On the wire its body is sealed, and the rest cannot be changed."""

    sender: str
    recipient: str
    topic: str
    body: bytes


class Query(Struct, frozen=True):
    """What a method wants summed. It holds all that a site needs beside its own state."""

    step: str
    """Which site-side half answers."""
    coding: Coding
    arrays: Arrays
    """float64 or float32, of any shape; a scalar has shape ()."""
    reply: Layout
    sites: tuple[str, ...] = ()
    """Who is asked, sorted. Empty means all."""
    envelopes: tuple[Envelope, ...] = field(default=(), name="letters")
    """From earlier rounds, to be handed over. A site is given only its own."""

    def envelopes_to(self, site: str) -> tuple[Envelope, ...]:
        return tuple(envelope for envelope in self.envelopes if envelope.recipient == site)


class Answer(Struct, frozen=True):
    """What a method advances on."""

    asked: Query
    sums: Arrays
    round: int
    sites: tuple[str, ...]
    """All of the fit's, whether or not they were asked. On a fleet, those in the sum."""
    envelopes: tuple[Envelope, ...]
    noise: float = 1.0
    """The variance that a fleet's keepers added, in multiples of what ε needs."""


class Opening(Struct, frozen=True):
    """Asks a site to describe itself. It begins a job, or begins it again."""

    job: str
    round: int
    sites: tuple[str, ...]
    spec: FitSpec
    analyst: str = ""


class Request(Struct, frozen=True):
    job: str
    round: int
    """Round 1 collects the sites' descriptions, so requests count from 2."""
    attempt: int
    """A void sum is asked for again under the same round and a later attempt."""
    sites: tuple[str, ...]
    """Those of the opening, lost or not."""
    spec: FitSpec
    query: Query
    after: int | None = None
    """The last round that this site was in, if it may not be the one before."""
