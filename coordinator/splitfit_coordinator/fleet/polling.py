"""One sweep while it takes replies: who has answered, whether it may close, and if not, why."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Set
from typing import NamedTuple

from splitfit_coordinator.fleet.attendance import Attendance, Roll
from splitfit_coordinator.fleet.closing import Offer, Turnout, choose_set, turnout
from splitfit_coordinator.fleet.drawing import Draw
from splitfit_coordinator.fleet.presence import PATIENCE
from splitfit_core.errors import InputError
from splitfit_core.fleet.check_ins import Excuse
from splitfit_core.fleet.sweeps import Sweep

# A device that has been asked is not silent: it is loading its libraries, or computing.
_LEAST_WORK_SECONDS = 60.0
# Without this wait for those about to answer, the same slow few would miss every sweep.
_LEAST_LINGER_SECONDS = 2.0
# To give a job up is worse than to close a sweep early, so it takes a longer silence.
_LAST_PATIENCE = 4 * PATIENCE


class TooFewDevicesError(InputError):
    """The sweep can never close."""


class SweepStatus(NamedTuple):
    number: int
    answered: int = 0
    needed: int = 0
    live: int = 0
    held_up: str = ""
    """A sentence, if more replies from the live devices would not close the sweep."""
    enrolled: int = 0


class Poll:
    """What it adds to the stored replies is timing, which a restart may lose."""

    def __init__(
        self,
        sweep: Sweep,
        attendance: Attendance,
        offers: dict[str, Offer],
        excuses: dict[str, Excuse],
        not_asked: Collection[str],
        usual_work: float = 0.0,
    ) -> None:
        """`usual_work` is the seconds that a reply is known to take."""
        self.offers, self.status = offers, SweepStatus(sweep.number, len(offers))
        self._sweep, self._attendance = sweep, attendance
        self._excuses, self._not_asked = excuses, not_asked
        self._coverage = 1.0 if sweep.plan.awaits_all else sweep.spec.coverage
        self._at_work: dict[str, float] = {}
        self.longest_work = 0.0
        self._least_work = max(_LEAST_WORK_SECONDS, PATIENCE * usual_work)
        self._draw: Draw | None = None
        self._places = sweep.plan.most_devices
        self._enough_since: float | None = None
        self._awaits_some = False

    def wants(self, device: str, now: float) -> bool:
        if not self._is_unheard(device) or len(self.offers) >= self._places:
            return False
        return not self._sweep.plan.draws or self._drawn(now).includes(device)

    def asked(self, device: str, now: float) -> None:
        self._at_work[device] = now
        if self._draw is not None:
            self._draw.asked(device)

    def answered(self, device: str, offer: Offer, now: float) -> None:
        self.offers[device] = offer
        self.longest_work = max(self.longest_work, now - self._at_work.pop(device, now))

    def excuse(self, excuses: Mapping[str, Excuse]) -> None:
        self._excuses |= excuses
        for device in excuses:
            self.offers.pop(device, None)
            self._at_work.pop(device, None)

    def insist(self) -> bool:
        """Wait for every live device. False if none is left to wait for."""
        self._coverage = 1.0
        return self._awaits_some

    def is_due(self, now: float, fewest: int) -> bool:
        sweep, roll = self._sweep, self._attendance.roll(self._sweep.spec.fleet, now)
        offers = {device: self.offers[device] for device in self.offers.keys() & roll.enrolled}
        allowed = max(self._least_work, PATIENCE * self.longest_work)
        at_work = {device for device, since in self._at_work.items() if now - since <= allowed}
        live = roll.live | at_work.intersection(roll.enrolled)
        # A revoked device's reply is dropped, so its place is free again.
        self._places = sweep.plan.most_devices + len(self.offers) - len(offers)
        asked = self._awaited_of_the_draw(live, offers, fewest, now) if sweep.plan.draws else live
        count = turnout(self._coverage, asked, offers, {*self._excuses, *self._not_asked})
        self._awaits_some, needed = bool(count.awaited), count.needed
        if not sweep.plan.newcomers_only:
            needed = max(needed, fewest)
        self.status = SweepStatus(sweep.number, len(offers), needed, len(live))
        self.status = self.status._replace(enrolled=len(roll.enrolled))

        if sweep.plan.newcomers_only and len(offers) + len(count.awaited) < fewest:
            return True  # Nothing could open, so there is nothing to wait for.
        if not count.enough:
            return False
        if choose_set(offers, sweep.plan.fresh, fewest):
            if roll.growing and not sweep.plan.newcomers_only:
                held_up = "most devices have only just enrolled; waiting to see if more follow."
                self.status = self.status._replace(held_up=held_up)
                return False
            return not self._lingers(count, at_work, now)
        if sweep.plan.newcomers_only:
            return not count.awaited
        if not count.awaited:
            shortage = self._shortage(roll, offers, fewest)
            if not roll.growing and self._is_hopeless(roll, len(offers), fewest, now):
                raise TooFewDevicesError(shortage)
            self.status = self.status._replace(held_up=f"waiting for more devices: {shortage}")
        return False

    def _is_unheard(self, device: str) -> bool:
        return not (device in self.offers or device in self._excuses or device in self._not_asked)

    def _drawn(self, now: float) -> Draw:
        if self._draw is None:
            live = self._attendance.roll(self._sweep.spec.fleet, now).live
            self._draw = Draw(self._sweep, (*self.offers, *self._excuses), live)
        return self._draw

    def _awaited_of_the_draw(
        self, live: Set[str], offers: Mapping[str, Offer], fewest: int, now: float
    ) -> Set[str]:
        """If those that are left could make no sum, others are drawn in place of the rest."""
        draw, draws = self._drawn(now), self._sweep.plan.draws
        if draws < fewest:
            raise TooFewDevicesError(
                f"the keepers open no sum of fewer than {fewest} devices, and a sweep draws "
                f"{draws}; raise --sample."
            )
        if len(offers) >= draws:
            return set()
        awaited = set(filter(self._is_unheard, draw.hoped_for(live)))
        hopes = {**offers, **dict.fromkeys(awaited, Offer())}
        if choose_set(hopes, True, fewest) or not draw.extend(live, draws - len(hopes)):
            return awaited
        if self._at_work.keys() - live:
            # They may only be slow, and then so are those who take their places.
            self._least_work *= 2
        return set(filter(self._is_unheard, draw.hoped_for(live)))

    def _lingers(self, count: Turnout, at_work: Set[str], now: float) -> bool:
        if self._enough_since is None:
            self._enough_since = now
        if now - self._enough_since >= max(_LEAST_LINGER_SECONDS, self.longest_work):
            return False
        fleet = self._sweep.spec.fleet
        return bool(at_work & count.awaited) or self._attendance.any_stays(fleet, count.awaited)

    def _is_hopeless(self, roll: Roll, usable: int, fewest: int, now: float) -> bool:
        if self._sweep.plan.query is not None:
            distant = self._attendance.roll(self._sweep.spec.fleet, now, _LAST_PATIENCE).live
            return not any(map(self._is_unheard, distant))
        # A job may be submitted before its fleet is enrolled or awake. Only excuses end it then.
        excused, silent = len(self._excuses), sum(map(self._is_unheard, roll.enrolled))
        if not excused or (usable and len(roll.enrolled) < fewest):
            return False
        return usable + silent < fewest or excused > silent

    def _shortage(self, roll: Roll, offers: Mapping[str, Offer], fewest: int) -> str:
        fleet, plan = self._sweep.spec.fleet, self._sweep.plan
        fewest = max([fewest, *(offer.fewest for offer in offers.values())])
        members = sum(not offer.whole for offer in offers.values())
        usable = f"{len(offers):,} can answer"
        if not plan.fresh:
            usable += f", of which {members:,} are in the sum already"
        size = f'the fleet "{fleet}" has {len(roll.enrolled):,}'
        sentences = [f"a sum needs {fewest} devices; {size}, and {usable}."]
        if silent := sum(map(self._is_unheard, roll.enrolled)):
            sentences.append(f"Gone silent: {silent:,}.")
        return " ".join([*sentences, *_reasons(self._excuses.values())])


def _reasons(excuses: Collection[Excuse]) -> Iterable[str]:
    """Each with its count, and its commonest detail."""
    details = dict(reversed([(e.reason, e.detail) for e, _ in Counter(excuses).most_common()]))
    for reason, count in Counter(excuse.reason for excuse in excuses).most_common():
        yield f"{reason.capitalize()}: {count:,} ({details[reason].rstrip('.')})."
