"""Fleets as analysts and the operator see them: who is enrolled, who is live, who holds what."""

import time
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from splitfit_coordinator.fleet.attendance import Attendance
from splitfit_coordinator.fleet.keepers import Keepers
from splitfit_coordinator.fleet.publishing import Publishing
from splitfit_coordinator.membership.authority import Authority
from splitfit_core.fleet.status import NO_MODEL, OTHER_MODEL, DeviceStatus, FleetStatus, Holding

MOST_MODELS_LISTED = 8


class _Sighting(NamedTuple):
    live: bool = False
    last_seen: float | None = None
    digest: str = ""
    """Of the model that the device held then."""


_NEVER = _Sighting()


@dataclass(frozen=True)
class FleetRoster:
    """Its methods read the disk."""

    authority: Authority
    publishing: Publishing
    attendance: Attendance
    keepers: Keepers = field(default_factory=Keepers)

    def connected_keepers(self) -> list[str]:
        return [key.keeper for key in self.keepers.keys()]  # noqa: SIM118 (public keys)

    def statuses(self) -> list[FleetStatus]:
        return [self.status(fleet) for fleet in self.authority.fleets.names()]

    def status(self, fleet: str) -> FleetStatus:
        roll, enrolled = self.authority.fleets.roll(fleet), self.authority.fleets.enrolled(fleet)
        seen, jobs = self._sightings(fleet), self._jobs_by_digest(fleet)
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
        seen, jobs = self._sightings(fleet), self._jobs_by_digest(fleet)
        statuses = []
        for member in members:
            assert member.state != "invited"
            sighting = seen.get(member.name, _NEVER)
            statuses.append(
                DeviceStatus(
                    name=member.name,
                    standing=member.state,
                    live=sighting.live,
                    last_seen=sighting.last_seen,
                    model=jobs.get(sighting.digest, OTHER_MODEL),
                    fingerprint=member.fingerprint or "",
                )
            )
        return statuses

    def _sightings(self, fleet: str) -> dict[str, _Sighting]:
        """Of the devices that have ever checked in."""
        return {
            device: _Sighting(live, habits.checked_in, habits.model)
            for device, (live, habits) in self.attendance.listing(fleet, time.time()).items()
            if habits.checked_in
        }

    def _jobs_by_digest(self, fleet: str) -> dict[str, str]:
        return {"": NO_MODEL, **self.publishing.jobs(fleet)}
