"""The protocol of one job, with no I/O and no clock: events in, messages to send out.

    sends = protocol.open(state)
    while not protocol.answered:    # each of these returns more to send
        protocol.joined(site), .left(site), .receive(site, message) or .waited(seconds, away)
    protocol.advance()              # the next state to open, or the result

A `SplitfitError` from any of them fails the job. However it ends, send `protocol.end()`.
"""

from collections.abc import Callable, Mapping

from msgspec.structs import replace

from splitfit_coordinator.fit import Fit
from splitfit_coordinator.protocol import attempts
from splitfit_coordinator.protocol.attempts import Attempt, Describing, Send, Summing, VoidError
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_coordinator.protocol.old_agents import explained
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.results.result import Result
from splitfit_proto.messages.stream_pb2 import End, FromSite, ToSite
from splitfit_proto.transport.structs import has_unknown_fields

_MOST_LOST_RECORDS = 10


class JobProtocol:
    def __init__(self, state: JobState, start: Callable[[], bytes] = bytes) -> None:
        """Nothing is asked or awaited until `open`. `start` gives a network's saved weights."""
        self.state, self._start = state, start
        # By round. Empty before the job opens, and once the sites have to begin again.
        self._attempts: dict[int, Attempt] = {}
        self._unapproved: set[str] = set()

    @property
    def waiting_for(self) -> tuple[str, ...]:
        return tuple(site for attempt in self._attempts.values() for site in attempt.waiting)

    @property
    def unapproved(self) -> tuple[str, ...]:
        """Those of `waiting_for` that hold the job for their owners."""
        return tuple(site for site in sorted(self._unapproved) if self._awaiting(site))

    @property
    def answered(self) -> bool:
        """Whether some open round has all its answers, or all have been given up."""
        return not self._attempts or not all(each.waiting for each in self._attempts.values())

    def open(self, state: JobState) -> list[Send]:
        """Ask for the rounds that this state has opened."""
        self.state = state
        rounds = [state.round] if state.fit is None or state.reopening else list(state.fit.queries)
        self._attempts = {r: attempt for r, attempt in self._attempts.items() if r in rounds}
        new = [round for round in rounds if round not in self._attempts]
        return [send for round in new for send in self._try(round, 1)]

    def joined(self, site: str) -> list[Send]:
        """The site has a new stream. Nothing more may be received from its old one."""
        attempt = self._awaiting(site)
        return [] if attempt is None else self.left(site) or attempt.query((site,))

    def left(self, site: str) -> list[Send]:
        self._unapproved.discard(site)
        # Half a reply cannot be taken out of the total again, because it was not kept.
        attempt = self._awaiting(site)
        return self._void(attempt) if attempt is not None and attempt.waiting[site] else []

    def receive(self, site: str, message: FromSite) -> list[Send]:
        if (attempt := self._awaiting(site)) is None:
            return []
        try:
            return self._accept(attempt, site, message)
        except VoidError:
            return self._void(attempt)
        except SplitfitError as error:
            raise type(error)(f'site "{site}": {error}') from None

    def waited(self, seconds: float, away: Mapping[str, float]) -> list[Send]:
        """No round has ended for `seconds`. `away` has the seconds of each absent site."""
        state = self.state
        late = seconds >= state.deadline
        lost = [site for site in self.waiting_for if late or away.get(site, -1) >= state.grace]
        if lost and self._can_spare(len(lost)):
            return self._go_without(tuple(lost))
        if lost and late:
            raise SplitfitError(
                f"the deadline passed: round {min(self._attempts)} waited {state.deadline:g} s "
                f"for {quoted(lost)}."
            )
        return []

    def advance(self) -> JobState | Result:
        """Use one round's answers. This can take seconds; hold back events until `open`."""
        assert self.answered
        state, fit = replace(self.state, reopening=False, keys={}), self.state.fit
        attempt = next((each for each in self._attempts.values() if not each.waiting), None)
        if attempt is None:
            # In most fits, scales, duals and bounds belong to the sites as they were.
            fit = fit if fit is not None and fit.outlasts_sites else None
            if fit is not None and not self.state.reopening:
                fit.abandon_round()
            again = replace(state, sites=state.present, lost=(), reopening=True)
            return replace(again, round=state.round + 1, fit=fit)
        if isinstance(attempt, Describing):
            if fit is None:
                descriptions = dict(sorted(attempt.descriptions.items()))
                fit = Fit.begin(state.spec, descriptions, state.round, self._start())
            else:
                fit.go_on(attempt.descriptions, after=state.round)
            return replace(state, round=fit.round, fit=fit, keys=attempt.keys)
        assert fit is not None
        result = fit.advance(attempt.sums(), attempt.round, attempt.envelopes)
        if result is None:
            return replace(state, round=fit.round)
        return result.with_warnings(*state.notes) if state.notes else result

    def end(self) -> list[Send]:
        self._attempts = {}
        return [self._end(self.state.sites)]

    def _awaiting(self, site: str) -> Attempt | None:
        return next((each for each in self._attempts.values() if site in each.waiting), None)

    def _accept(self, attempt: Attempt, site: str, message: FromSite) -> list[Send]:
        state, body = self.state, message.WhichOneof("body")
        if message.round > attempt.round:
            raise SplitfitError(f"it answered round {message.round}, which is not open.")
        if (message.round, message.attempt) != (attempt.round, attempt.number):
            return []
        self._unapproved.discard(site)
        if body == "refusal":
            if message.refusal.absent and self._can_spare(1):
                # Under a filter, it is likely that the site has too few rows.
                why = f" It said: {message.refusal.reason}" if state.spec.where else ""
                return self._go_without((site,), why)
            kind = InputError if message.refusal.bad_input else SplitfitError
            raise kind(explained(message.refusal.reason, state.spec))
        if has_unknown_fields(message):
            raise SplitfitError("its answer has fields that this coordinator does not know.")
        if body == "held":
            self._unapproved.add(site)
            return []
        if body == "spent":
            return self._void(attempt, after=message.spent.attempt)
        if body != "lost_record":
            return attempt.accept(site, message)
        if state.lost_records >= _MOST_LOST_RECORDS:
            raise SplitfitError("it keeps losing its state; is its state folder kept?")
        then = "went on from the shared weights" if self._keeps_weights else "began again"
        note = f'Site "{site}" lost its state in round {attempt.round}, so all sites {then}.'
        self.state = replace(state, notes=(*state.notes, note), lost_records=state.lost_records + 1)
        self._attempts = {}
        return []

    @property
    def _keeps_weights(self) -> bool:
        fit = self.state.fit
        return fit is not None and fit.outlasts_sites and not fit.stateless

    def _can_spare(self, sites: int) -> bool:
        state = self.state
        return len(state.present) - sites >= (state.spec.min_sites or len(state.sites))

    def _go_without(self, lost: tuple[str, ...], why: str = "") -> list[Send]:
        # Only methods that have one round open at a time take `min_sites`.
        state, [attempt] = self.state, self._attempts.values()
        note = f"The fit went on without {quoted(lost)}, lost in round {state.round}.{why}"
        if self._keeps_weights:
            note += " The weights keep what they had learnt there."
        self.state = replace(state, lost=state.lost + lost, notes=(*state.notes, note))
        sends = None
        # A sum that the method could not use is better left unopened.
        if isinstance(attempt, Summing) and state.fit is not None and state.fit.stateless:
            try:
                sends = attempt.go_without(lost)
            except VoidError:
                sends = self._void(attempt)
        if sends is None:
            self._attempts = {}
        return [self._end(lost), *(sends or ())]

    def _void(self, attempt: Attempt, after: int = 0) -> list[Send]:
        return self._try(attempt.round, max(attempt.number, after) + 1)

    def _try(self, round: int, number: int) -> list[Send]:
        attempt = self._attempts[round] = attempts.attempt_at(self.state, round, number)
        return attempt.query(tuple(attempt.waiting))

    def _end(self, sites: tuple[str, ...]) -> Send:
        return Send(sites, (attempts.serialise(ToSite(job=self.state.id, end=End())),))
