"""A site's half of the protocol, with no I/O and no clock: a message in, messages out."""

import logging
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING

from msgspec.structs import replace

from splitfit_agent.masking import pairs
from splitfit_agent.masking.double import DoubleMask, SpentError
from splitfit_agent.membership.identity import Identity
from splitfit_agent.storage.audit import Audit, entry_of
from splitfit_agent.storage.record import LostRecordError, Record
from splitfit_core.errors import AbsentError, InputError, SplitfitError
from splitfit_core.job.revision import REVISION
from splitfit_core.job.rounds import Envelope, Opening, Query, Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Words
from splitfit_proto.messages import structs_pb2
from splitfit_proto.messages.masking_pb2 import Spent
from splitfit_proto.messages.stream_pb2 import (
    End,
    FromSite,
    Held,
    LostRecord,
    Refusal,
    ToSite,
    Welcome,
)
from splitfit_proto.transport.chunks import cut_reply
from splitfit_proto.transport.limits import check_message_bytes, chunk_bytes
from splitfit_proto.transport.requests import IncomingRequest
from splitfit_proto.transport.structs import from_message, has_unknown_fields, to_message
from splitfit_state.database import StorageError

if TYPE_CHECKING:
    from splitfit_agent.daemon.gate import Gate
    from splitfit_agent.daemon.late_site import LateSite
    from splitfit_agent.site import Site

log = logging.getLogger(__name__)

_LONGEST_REASON = 2000

Answered = tuple[Iterable[FromSite], Record | None]
"""What is to go out, and the record to store first."""


class SiteProtocol:
    """One job's messages must be received one at a time. Different jobs may run side by side."""

    def __init__(
        self,
        site: "Site | LateSite",
        records: MutableMapping[str, Record],
        identity: Identity,
        audit: Audit | None = None,
        gate: "Gate | None" = None,
    ) -> None:
        """`records` is by job."""
        self.name = site.name
        self.coordinator_revision = REVISION
        self._site = site
        self._records = records
        self._identity = identity
        self._audit = audit
        self._gate = gate
        # What each held job last asked, and how to answer it.
        self._held: dict[str, tuple[ToSite, Callable[[], Answered]]] = {}
        self._incoming: dict[str, IncomingRequest] = {}
        self._double_masks: dict[str, DoubleMask] = {}

    def missed_ends(self, welcome: Welcome, *in_hand: str) -> list[ToSite]:
        """What to receive for the jobs, remembered or `in_hand`, that ended in our absence."""
        self._held.clear()  # The new stream asks again.
        at_the_gate = self._gate.jobs() if self._gate else ()
        ended = {*self._records, *self._incoming, *at_the_gate, *in_hand}.difference(welcome.jobs)
        return [ToSite(job=job, end=End()) for job in sorted(ended)]

    def receive(self, message: ToSite) -> list[bytes]:
        """Serialised `FromSite` messages. This computes, and can take minutes.

        It never raises: an error becomes a refusal.
        """
        return self._respond(message, partial(self._answer, message))

    def held_jobs(self) -> list[str]:
        return list(self._held)

    def resume(self, job: str) -> list[bytes]:
        """As `receive`, for what a held job last asked. Nothing, until the owner decides."""
        if (held := self._held.get(job)) is None:
            return []
        message, answer = held

        def if_decided() -> Answered:
            if self._gate is not None and self._gate.still_holds(job):
                return [], None
            self._held.pop(job, None)
            return answer()

        return self._respond(message, if_decided)

    def _respond(self, message: ToSite, answer: Callable[[], Answered]) -> list[bytes]:
        try:
            return self._release(message, *answer())
        except Exception as error:
            self._incoming.pop(message.job, None)
            self._held.pop(message.job, None)
            refusal = _decline(message, error)
        try:
            return self._release(message, [refusal], None)
        except StorageError as error:
            return [_serialise(_decline(message, error), message)]

    def _release(
        self, asked: ToSite, answers: Iterable[FromSite], record: Record | None
    ) -> list[bytes]:
        """Nothing leaves until it is audited, and the record that it depends on is stored."""
        # Each chunk is serialised as it is cut, while it is still in cache.
        outgoing = []
        for last in answers:
            outgoing.append(_serialise(last, asked))
        if not outgoing:
            return []
        noting: AbstractContextManager[None] = nullcontext()
        if self._audit is not None:
            size, latest = sum(map(len, outgoing)), self._incoming.get(asked.job)
            noting = self._audit.noting(entry_of(asked, last, size, latest, record))
        with noting:
            if record is not None:
                self._records[asked.job] = record
        return outgoing

    def _answer(self, message: ToSite) -> Answered:
        job, body = message.job, message.WhichOneof("body")
        if body in ("end", "describe", "request"):
            self._held.pop(job, None)
        if body == "end":
            if self._gate is not None:
                self._gate.forget(job)
            self._incoming.pop(job, None)
            self._double_masks.pop(job, None)
            self._site.forget(job)
            self._records.pop(job, None)
            return [], None
        if has_unknown_fields(message):
            raise SplitfitError("the job uses an option that this agent does not know; upgrade it.")
        if body == "describe":
            return self._describe(message)
        if body in ("dealt", "reveal"):
            return self._go_on_masking(message)
        if body == "request":
            self._incoming[job] = IncomingRequest(message, self._incoming.get(job))
        elif body != "more":
            raise SplitfitError("the message asks for nothing.")

        query = self._incoming[job].add(message) if job in self._incoming else None
        return ([], None) if query is None else self._reply(self._incoming[job].first, query)

    def _hold(self, message: ToSite, answer: Callable[[], Answered]) -> Answered:
        self._held[message.job] = message, answer
        # The first release would fail the job on this message. To it the site is only slow.
        return [FromSite(held=Held())] if self.coordinator_revision >= 1 else [], None

    def _describe(self, message: ToSite) -> Answered:
        job, asked = message.job, message.describe
        spec = from_message(asked.spec, FitSpec)
        opening = Opening(job, message.round, tuple(asked.sites), spec, asked.analyst)
        if self.name not in opening.sites or len(set(opening.sites)) < len(opening.sites):
            raise SplitfitError("the job does not list it, and every other site, just once.")
        if self._gate is not None and self._gate.holds(opening):
            return self._hold(message, partial(self._describe, message))
        description, record = self._site.describe(
            opening, self._records.get(job), self.coordinator_revision
        )
        description = description.for_revision(self.coordinator_revision)
        answer = FromSite(description=to_message(description, structs_pb2.Description))
        if spec.masks(len(opening.sites)):
            key, record = pairs.introduce(self._identity, job, record)
            answer.key.CopyFrom(key)
        self._double_masks.pop(job, None)
        return [answer], record

    def _reply(self, first: ToSite, query: Query) -> Answered:
        job, stored = first.job, self._records.get(first.job)
        if stored is None:
            raise LostRecordError("there is no record of the job.")
        if self._gate is not None and self._gate.holds(stored.opening, query.coding):
            return self._hold(first, partial(self._reply, first, query))
        sites, spec = stored.opening.sites, stored.opening.spec
        request = Request(job, first.round, first.attempt, sites, spec, query, first.after or None)
        # Peers come first, so that a wrong one costs no budget.
        if stored.keys and stored.keys.round == stored.round == request.round - 1:
            stored = pairs.meet(self._identity, request, stored, first.peers)
        if stored.keys:
            pairs.check_pins(stored.keys, self._site.policy)
        if request.query.envelopes and stored.round >= (request.after or request.round - 1):
            envelopes = tuple(pairs.opened(job, each, stored) for each in request.query.envelopes)
            request = replace(request, query=replace(request.query, envelopes=envelopes))
        record = self._site.answer(request, stored)
        if not request.spec.masks(len(request.sites)):
            return _chunks(record.reply, record), record
        if record.keys is None or not record.keys.seeds:
            raise SplitfitError("it was not given the mask keys of its neighbours.")
        if request.spec.min_sites is None:
            sealed = [pairs.sealed(job, envelope, record) for envelope in record.envelopes]
            return _chunks(pairs.masked(self.name, request, record), record, sealed), record
        mask = self._double_masks.get(job)
        if mask is None or mask.attempt != (request.round, request.attempt):
            mask = self._double_masks[job] = DoubleMask(self.name, request, record)
        return [FromSite(deal=mask.deal)], mask.record

    def _go_on_masking(self, message: ToSite) -> Answered:
        mask = self._double_masks.get(message.job)
        if mask is None or mask.attempt != (message.round, message.attempt):
            raise SpentError(message.attempt)
        if message.HasField("dealt"):
            return _chunks(mask.masked(message.dealt.sealed), mask.record), mask.record
        shares = mask.reveal(message.reveal.survivors)
        return [FromSite(shares=shares)], mask.record


def _serialise(answer: FromSite, asked: ToSite) -> bytes:
    answer.job, answer.round, answer.attempt = asked.job, asked.round, asked.attempt
    data = answer.SerializeToString()
    if not answer.HasField("refusal"):  # It is short, and the only way to report the limit.
        check_message_bytes(len(data))
    return data


def _chunks(reply: Words, record: Record, envelopes: Iterable[Envelope] = ()) -> Iterator[FromSite]:
    """The envelopes go with the last."""
    size = chunk_bytes(len(record.opening.sites))
    for answer in cut_reply(reply, size):
        if answer.reply.offset + size >= answer.reply.total:
            answer.letters.extend(to_message(each, structs_pb2.Letter) for each in envelopes)
        yield answer


def _decline(message: ToSite, error: Exception) -> FromSite:
    if isinstance(error, SpentError):
        return FromSite(spent=Spent(attempt=error.attempt))
    if isinstance(error, LostRecordError):
        log.warning("job %s: %s", message.job, error)
        return FromSite(lost_record=LostRecord())
    if isinstance(error, SplitfitError):
        log.info("job %s, round %d refused: %s", message.job, message.round, error)
        reason = error.shareable
    else:
        # Its text could quote the data.
        log.error("job %s, round %d failed", message.job, message.round, exc_info=error)
        reason = f"its agent failed with {type(error).__name__}; the site's log has the details."
    reason = reason[:_LONGEST_REASON].encode(errors="replace").decode()
    bad_input, absent = isinstance(error, InputError), isinstance(error, AbsentError)
    return FromSite(refusal=Refusal(reason=reason, bad_input=bad_input, absent=absent))
