"""A site's own record of who asked what, with which sites, and what left. It only grows."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
from google.protobuf.json_format import MessageToDict
from msgspec import Struct

from splitfit_agent.storage.record import Record
from splitfit_core.errors import SplitfitError
from splitfit_core.language.expression import Expression
from splitfit_core.language.formula import Formula
from splitfit_proto.messages import structs_pb2
from splitfit_proto.messages.stream_pb2 import FromSite, ToSite
from splitfit_proto.transport.requests import IncomingRequest
from splitfit_proto.transport.structs import from_message
from splitfit_state.database import Database


class Entry(Struct, frozen=True, omit_defaults=True):
    time: float
    job: str
    round: int
    attempt: int
    sent: str
    """The kind of answer."""
    size: int
    """In bytes."""
    detail: str = ""
    """A reply's step and fields, or a refusal's reason."""
    analyst: str = ""
    sites: tuple[str, ...] = ()
    """The job's when it opens, and the survivors when the site helps to open their sum."""
    options: dict[str, object] = {}


class Audit:
    def __init__(self, journal: Database) -> None:
        self._journal = journal

    @contextmanager
    def noting(self, entry: Entry) -> Iterator[None]:
        """One commit, when the block ends, takes the entry and what the block stored."""
        with self._journal.transaction() as connection:
            text = msgspec.json.encode(entry).decode()
            connection.execute("INSERT INTO entries (entry) VALUES (?)", [text])
            yield

    def __iter__(self) -> Iterator[Entry]:
        with self._journal.transaction(write=False) as connection:
            for (text,) in connection.execute("SELECT entry FROM entries ORDER BY number"):
                yield msgspec.json.decode(text, type=Entry)


def options_of(spec: structs_pb2.FitSpec) -> dict[str, object]:
    """A filter and a formula are shown as the text of the very trees that the site was sent."""
    options: dict[str, object] = MessageToDict(spec, preserving_proto_field_name=True)
    for name, kind in (("where", Expression), ("formula", Formula)):
        if name in options:
            try:
                options[name] = str(from_message(getattr(spec, name), kind))
            except (SplitfitError, ValueError, msgspec.ValidationError):
                options[name] = "(not valid)"
    return options


def entry_of(
    asked: ToSite, last: FromSite, size: int, latest: IncomingRequest | None, record: Record | None
) -> Entry:
    """`last` ends an answer of `size` bytes, and `latest` is the job's latest request."""
    describe = asked.describe
    sent, detail = str(last.WhichOneof("body")).replace("_", " "), last.refusal.reason
    if sent == "reply" and latest is not None and record is not None:
        head, opening = latest.first.request, record.opening
        fields = (f"{f.name}{list(f.shape) or ''}" for f in latest.reply.fields)
        masked = opening.spec.masks(len(head.asked or opening.sites))
        sent = "masked reply" if masked or not latest.reply.words else "unmasked reply"
        envelopes = (f"letter to {envelope.recipient}" for envelope in last.letters)
        detail = f"{head.step}: {' '.join([*fields, *envelopes])}"
    opens = asked.HasField("describe")
    options = options_of(describe.spec) if opens else {}
    sites = tuple(describe.sites or asked.reveal.survivors or asked.request.asked)
    when = time.time(), asked.job, asked.round, asked.attempt
    return Entry(*when, sent, size, detail, describe.analyst, sites, options)
