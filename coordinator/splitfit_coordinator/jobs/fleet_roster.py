"""Fleets as analysts and the operator see them: who is enrolled, who is live, who holds what."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from splitfit_coordinator.fleet.publishing import Publishing
from splitfit_coordinator.membership.authority import Authority
from splitfit_core.fleet.status import NO_MODEL, OTHER_MODEL, DeviceStatus, FleetStatus, Holding

MOST_MODELS_LISTED = 8


class Sighting(NamedTuple):
    live: bool = False
    last_seen: float | None = None
    digest: str = ""
    """Of the model that the device held then."""


_NEVER = Sighting()


@dataclass(frozen=True)
class FleetRoster:
    """Its methods read the disk."""

    authority: Authority
    publishing: Publishing
    sightings: Callable[[str, Collection[str]], Mapping[str, Sighting]] = lambda *_: {}
    """Given a fleet and its enrolled devices, those that have ever checked in."""
    connected_keepers: Callable[[], Collection[str]] = tuple

    def statuses(self) -> list[FleetStatus]:
        return [self.status(fleet) for fleet in self.authority.fleets.names()]

    def status(self, fleet: str) -> FleetStatus:
        roll, enrolled = self.authority.fleets.roll(fleet), self.authority.fleets.enrolled(fleet)
        seen, jobs = self.sightings(fleet, enrolled), self._jobs_by_digest(fleet)
        latest = self.publishing.published(fleet)
        published = latest.job if latest else None
        sightings = [seen.get(device, _NEVER) for device in enrolled]
        held = Counter(jobs.get(each.digest, OTHER_MODEL) for each in sightings)
        for job, _ in held.most_common()[MOST_MODELS_LISTED:]:
            if job not in (published, NO_MODEL, OTHER_MODEL):
                held[OTHER_MODEL] += held.pop(job)
        commonest_first = sorted(held.items(), key=lambda each: (-each[1], each[0]))
        return FleetStatus(
            name=fleet,
            enrolled=len(enrolled),
            live=sum(each.live for each in sightings),
            expired=roll.expired,
            revoked=roll.revoked,
            uses_left=roll.uses_left,
            open_until=roll.open_until or None,
            published=published,
            models=tuple(Holding(*each) for each in commonest_first),
        )

    def devices(self, fleet: str) -> list[DeviceStatus]:
        self.authority.fleets.require(fleet)
        members = self.authority.fleets.devices(fleet)
        enrolled = {each.name for each in members if each.state == "enrolled"}
        seen, jobs = self.sightings(fleet, enrolled), self._jobs_by_digest(fleet)
        statuses = []
        for member in members:
            assert member.state != "invited"
            sighting = seen.get(member.name, _NEVER)
            statuses.append(
                DeviceStatus(
                    name=member.name,
                    standing=member.state,
                    live=sighting.live and member.name in enrolled,
                    last_seen=sighting.last_seen,
                    model=jobs.get(sighting.digest, OTHER_MODEL),
                    fingerprint=member.fingerprint or "",
                )
            )
        return statuses

    def _jobs_by_digest(self, fleet: str) -> dict[str, str]:
        return {"": NO_MODEL, **self.publishing.jobs(fleet)}
