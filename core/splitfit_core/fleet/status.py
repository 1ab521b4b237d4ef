"""What an analyst or the operator is told of fleets."""

from typing import Literal

from msgspec import Struct

NO_MODEL = "(none)"
OTHER_MODEL = "(other)"
"""Held in place of a job's: one that was never published, or an old one too rare to list."""


class Holding(Struct, frozen=True):
    job: str
    devices: int


class FleetStatus(Struct, frozen=True, kw_only=True):
    """Its size does not depend on the fleet's."""

    name: str
    enrolled: int
    live: int
    expired: int
    revoked: int
    uses_left: int
    """How many more devices its tokens can enrol."""
    open_until: float | None = None
    """When the last of those tokens runs out, in seconds since 1970."""
    published: str | None = None
    """The job whose model the devices should hold."""
    models: tuple[Holding, ...] = ()
    """What the enrolled devices held at their last check-ins, the commonest first."""

    @property
    def up_to_date(self) -> int:
        return sum(each.devices for each in self.models if each.job == self.published)


class DeviceStatus(Struct, frozen=True, kw_only=True):
    name: str
    standing: Literal["enrolled", "expired", "revoked"]
    live: bool
    last_seen: float | None = None
    model: str
    """The job whose model it held then."""
    fingerprint: str
