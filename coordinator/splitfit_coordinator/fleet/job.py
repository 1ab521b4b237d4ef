"""One job on a fleet, with no network and no clock. Each change of stage is one commit.

A sweep takes replies, has one set of them named, and is opened. Then the method advances, and gives
the next. Whatever a crash interrupts is done again from the stored stage, with the same outcome.
"""

import threading
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from splitfit_coordinator.fleet.attendance import Attendance
from splitfit_coordinator.fleet.closing import choose_set
from splitfit_coordinator.fleet.fits import FleetFit
from splitfit_coordinator.fleet.fits.network import NetworkFit
from splitfit_coordinator.fleet.polling import Poll, SweepStatus
from splitfit_coordinator.fleet.replies import FORMAT, ReplyStore, SweepState, offer_of
from splitfit_core.arrays import from_bytes, to_bytes
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.fleet.check_ins import LONGEST_DETAIL, Ask, Excuse, Reply, has_overflowed
from splitfit_core.fleet.seals import (
    MOST_KEEPERS,
    Seals,
    Shares,
    layout_of,
    noise_in_a_sum,
    unmask,
)
from splitfit_core.fleet.sweeps import FEWEST_DEVICES, Census, KeeperKey, Plan, Sweep, Tally
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Words
from splitfit_core.results.result import Result
from splitfit_core.text import printable

_Keys = tuple[KeeperKey, ...]

_NOTHING = np.zeros(0, np.uint64)

_MALFORMED = Excuse("failed", "its reply was not what the sweep asked for.")
_BADLY_SEALED = Excuse("failed", "a keeper refused its seals.")
_TOO_FEW_NEWCOMERS = Excuse("too few newcomers", "it waits for others to join with.")
_SUM_TOO_SMALL = Excuse("refused", 'its policy, by the rule "min_sites", needs a larger sum.')


def first_state(
    job: str,
    analyst: str,
    spec: FitSpec,
    keepers: Sequence[KeeperKey],
    method: type[FleetFit],
    start: bytes = b"",
) -> SweepState:
    fit = method.begin(spec)
    if isinstance(fit, NetworkFit):
        fit.start = start
    sweep = Sweep(job, 1, analyst, spec, fit.plan, 1, _chosen(keepers))
    return _asking(sweep, fit, _NOTHING)


class FleetJob:
    """Any threads may `ask`, `take` and read the `status`, while one closes the sweeps."""

    def __init__(
        self, store: ReplyStore, state: SweepState, attendance: Attendance, method: type[FleetFit]
    ) -> None:
        self.store, self.state = store, state
        self.history = tuple(from_bytes(state.fit, method).history)
        self.held_up = ""
        """Why the keepers have not opened the sweep."""
        self._attendance, self._method = attendance, method
        self._lock = threading.RLock()
        self._begin_polling()

    @property
    def sweep(self) -> Sweep:
        return self.state.sweep

    def ask(self, device: str, now: float) -> Ask | None:
        with self._lock:
            if not self._wants(device, now):
                return None
            self._poll.asked(device, now)
            return Ask(self.sweep, self._receipts.get(device, b""))

    def take(self, device: str, reply: Reply, now: float) -> None:
        """On the disk when this returns. One that is late, or not the first, is dropped."""
        with self._lock:
            if reply.sweep != self.sweep.number or not self._wants(device, now):
                return
            if reply.excuse is not None:
                detail = printable(reply.excuse.detail[:LONGEST_DETAIL])
                self._leave_out({device: replace(reply.excuse, detail=detail)})
            elif not self._is_well_formed(device, reply):
                self._leave_out({device: _MALFORMED})
            elif offer_of(reply.seals).fewest > self.sweep.plan.most_devices:
                self._leave_out({device: _SUM_TOO_SMALL})
            else:
                self.store.add(device, reply)
                self._poll.answered(device, offer_of(reply.seals), now)

    def status(self) -> SweepStatus:
        """As of the last `is_due`."""
        status = self._poll.status
        return status._replace(held_up=self.held_up or status.held_up)

    def is_due(self, now: float, fewest: int = FEWEST_DEVICES) -> bool:
        """Whether the sweep should close. `TooFewDevicesError` if it never can."""
        with self._lock:
            return self._poll.is_due(now, fewest)

    def unchecked(self) -> list[Seals]:
        with self._lock:
            return self.store.seals(but=self._checked)

    def checked(self, seals: Sequence[Seals], refused: Collection[str]) -> None:
        """One bad device must not void a sweep, so it goes before the set is named."""
        devices = {each.device for each in seals}
        with self._lock:
            self._leave_out(dict.fromkeys(devices.intersection(refused), _BADLY_SEALED))
            self._checked |= devices

    def name_set(self, now: float, fewest: int) -> None:
        """The sweep takes no more replies, unless too few of them have been checked."""
        enrolled = self._attendance.roll(self.sweep.spec.fleet, now).enrolled
        with self._lock:
            offers, plan = self._poll.offers, self.sweep.plan
            checked = {each: offers[each] for each in self._checked.intersection(offers, enrolled)}
            named = set(choose_set(checked, plan.fresh, fewest))
            if not named and not plan.newcomers_only:
                return
            why = _SUM_TOO_SMALL if plan.fresh else _TOO_FEW_NEWCOMERS
            state = replace(self.state, stage="named", heard=len(named))
            with self.store.commit(state):
                self.store.leave_out(self.sweep.number, dict.fromkeys(checked.keys() - named, why))
                self.store.drop(offers.keys() - checked)
            self.state = state

    def count(self, answers: Mapping[str, Shares]) -> None:
        """Open the named set with the keepers' answers. It counts, unless a reply overflowed."""
        sweep, running = self.sweep, self.state.running
        layout, pulls = layout_of(sweep), sweep.plan.pull_layout
        total = self.store.masked_sum(layout)
        if self.state.heard:
            total = unmask(sweep, total, answers)
        if counts := not has_overflowed(layout, total):
            running = pulls.zeros() if sweep.plan.fresh else running.copy()
            pulls.add(running, total[layout.words_of(pulls)])
        state = replace(self.state, stage="opened", running=running, total=total)
        state = replace(state, keepers=tuple(answers))
        with self.store.commit(state):
            if counts:
                self.store.count(sweep)
        self.state = state

    def advance(self, now: float) -> Result | None:
        """From an opened sweep. One that gives the result stays stored, and would give it again."""
        fit = from_bytes(self.state.fit, self._method)
        result = fit.advance(self._tally(now))
        if result is None:
            self._next_sweep(fit, self.sweep.keepers)
        self.history = tuple(fit.history)
        return result

    def agree(self, keepers: Sequence[KeeperKey], now: float) -> None:
        """Close the sweep of descriptions. The job's keepers are fixed from then on."""
        fit = from_bytes(self.state.fit, self._method)
        try:
            fit.described(self.store.descriptions(), self._census(now))
        except InputError:
            # Those yet to answer may have the class or the column that these lack.
            with self._lock:
                if self._poll.insist():
                    return
            raise
        self._next_sweep(fit, _chosen(keepers, self.sweep.keepers))

    def best_so_far(self, now: float) -> Result | None:
        assert self.state.stage != "opened", "the census is ahead of the fit"
        return from_bytes(self.state.fit, self._method).best_so_far(self._census(now))

    def _wants(self, device: str, now: float) -> bool:
        return self.state.stage == "asking" and self._poll.wants(device, now)

    def _is_well_formed(self, device: str, reply: Reply) -> bool:
        masked, seals, query = reply.masked, reply.seals, self.sweep.plan.query
        if query is None:
            return reply.description is not None and masked is None and seals is None
        return (
            masked is not None
            and seals is not None
            and masked.dtype == np.uint64
            and masked.shape == (query.reply.words,)
            and (seals.device, seals.whole) == (device, device not in self._receipts)
        )

    def _leave_out(self, excuses: Mapping[str, Excuse]) -> None:
        if excuses:
            self.store.leave_out(self.sweep.number, excuses)
            self._poll.excuse(excuses)

    def _tally(self, now: float) -> Tally:
        state, sweep, layout = self.state, self.sweep, layout_of(self.sweep)
        _, excuses = self.store.heard_in(sweep.number)
        tally = Tally(sweep=sweep.number, sums={}, heard=state.heard, census=self._census(now))
        tally = replace(tally, excused={device: each.reason for device, each in excuses.items()})
        if has_overflowed(layout, state.total):
            return replace(tally, overflowed=True)
        sums = layout.unpack(state.total) | sweep.plan.pull_layout.unpack(state.running)
        noise = noise_in_a_sum(sweep, state.keepers) if state.keepers else 1.0
        return replace(tally, sums=sums, noise=noise)

    def _census(self, now: float) -> Census:
        roll = self._attendance.roll(self.sweep.spec.fleet, now)
        counted, reasons = self.store.counted(), self.store.left_out()
        # A revoked device's pull cannot be taken out of the sum.
        enrolled = len(counted.keys() | roll.enrolled)
        left_out, live = dict(Counter(reasons.values())), len(roll.live)
        return Census(
            counted=counted, enrolled=enrolled, live=live, left_out=left_out, reasons=reasons
        )

    def _next_sweep(self, fit: FleetFit, keepers: _Keys) -> None:
        last, plan = self.sweep, fit.plan
        if not plan.fresh and not self._can_last(plan):
            raise SplitfitError("the method asked to add to a sum that cannot last.")
        number = last.number + 1
        began = number if plan.fresh else last.began
        sweep = Sweep(last.job, number, last.analyst, last.spec, plan, began, keepers)
        state = _asking(sweep, fit, self.state.running)
        with self._lock:
            with self.store.commit(state):
                self.store.clear()
            self.state = state
            self._begin_polling(self._poll.longest_work if plan.draws else 0.0)

    def _can_last(self, plan: Plan) -> bool:
        last = self.sweep.plan
        if last.query is None or has_overflowed(last.query.reply, self.state.total):
            return False
        return plan.pull_layout == last.pull_layout

    def _begin_polling(self, usual_work: float = 0.0) -> None:
        plan = self.sweep.plan
        self._receipts = {} if plan.fresh else self.store.receipts()
        self._checked: set[str] = set()
        not_asked = self._receipts.keys() if plan.newcomers_only else ()
        heard = self.store.heard_in(self.sweep.number)
        self._poll = Poll(self.sweep, self._attendance, *heard, not_asked, usual_work)


def _asking(sweep: Sweep, fit: FleetFit, running: Words) -> SweepState:
    return SweepState(
        format=FORMAT,
        fit=to_bytes(fit),
        sweep=sweep,
        stage="asking",
        running=running,
        total=_NOTHING,
    )


def _chosen(connected: Sequence[KeeperKey], earlier: Sequence[KeeperKey] = ()) -> _Keys:
    """The first by name, so that an operator can foresee which ones the devices must pin.

    An `earlier` keeper may only be restarting, so it stays if there is room.
    """
    keys = {key.keeper: key for key in sorted(connected, key=lambda key: key.keeper)}
    keys |= {key.keeper: key for key in earlier if key.keeper not in keys}
    return tuple(keys[name] for name in sorted(list(keys)[:MOST_KEEPERS]))
