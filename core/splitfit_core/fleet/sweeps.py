"""A sweep: one request, which each device of a fleet answers when it next wakes."""

from functools import cached_property
from typing import Literal

from msgspec import Struct

from splitfit_core.arrays import Arrays, digest, without_defaults
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout
from splitfit_core.masking.noise_shares import precision_of

FEWEST_DEVICES = 5
"""In any sum that is opened, and among the newcomers to a lasting sum."""

MOST_DEVICES = 2**20 - 1
"""A reply leaves room for a sum of this many, since a sum may last while the fleet grows."""

Reason = Literal[
    "lacks a column",
    "no usable rows",
    "refused",
    "data changed",
    "lost its pull",
    "failed",
    "too few newcomers",
]
"""Why a device is left out."""


class Plan(Struct, frozen=True):
    """What a method wants of the next sweep."""

    query: Query | None
    """None asks the devices to describe their columns, which is not summed."""
    pulls: tuple[str, ...] = ()
    """The fields that the running sum keeps. The others are summed over this sweep alone."""
    fresh: bool = True
    """Otherwise the running sum lasts, in the same layout, and its members send changes."""
    newcomers_only: bool = False
    """Those in the running sum are not asked, as their pulls cannot change."""
    awaits_all: bool = False
    """The sweep waits for every live device, and not only for the job's coverage."""
    draws: int = 0
    """If not 0, only so many of the live devices are asked, and the sum holds no more."""

    @property
    def most_devices(self) -> int:
        """A reply leaves room for a sum of so many."""
        return self.draws or MOST_DEVICES

    @property
    def pull_layout(self) -> Layout:
        fields = self.query.reply.fields if self.query else ()
        return Layout(tuple(field for field in fields if field.name in self.pulls))


class KeeperKey(Struct, frozen=True):
    """What a device seals to. The keeper has signed it with the key in its certificate."""

    keeper: str
    public_key: bytes
    certificate: bytes
    signature: bytes


class Sweep(Struct, frozen=True, dict=True):
    """The same for every device, and of a size that does not depend on the fleet's."""

    job: str
    number: int
    """From 1. A number is never asked twice with different contents."""
    analyst: str
    spec: FitSpec
    plan: Plan
    began: int
    """The sweep that began the running sum: this one, if it is fresh."""
    keepers: tuple[KeeperKey, ...]

    @property
    def noisy(self) -> bool:
        """Whether the keepers add noise to its sum."""
        query = self.plan.query
        return bool(self.spec.guarantee and query and precision_of(self.spec, query.step))

    @cached_property
    def digest(self) -> bytes:
        """A device signs this."""
        query = self.plan.query
        asked = query and (query.step, query.coding.digest, query.arrays, query.reply)
        terms = self.job, self.number, self.analyst, without_defaults(self.spec), self.began
        return digest(*terms, asked, self.plan.pulls, self.keepers)


class Census(Struct, frozen=True, kw_only=True):
    """Who is in the running sum, and who is not."""

    counted: dict[str, int]
    """Each device that the sum covers, and the sweep in which its pull was made."""
    enrolled: int
    live: int
    left_out: dict[Reason, int]
    """Devices that the sum does not cover, and for which there is a known reason."""
    reasons: dict[str, Reason] = {}
    """Those devices by name."""


class Tally(Struct, frozen=True, kw_only=True):
    """What a method advances on."""

    sweep: int
    sums: Arrays
    """For the plan's `pulls`, the running sum. For other fields, the sum of those `heard`."""
    heard: int
    census: Census
    overflowed: bool = False
    """Then `sums` is empty, nothing was counted, and the next sum must be fresh."""
    noise: float = 1.0
    """In a private job, the variance of the keepers' noise, in multiples of what ε needs."""
    excused: dict[str, Reason] = {}
    """From this sweep."""

    def answer_to(self, query: Query) -> Answer:
        """A fresh sum, as a method that runs in rounds takes it."""
        heard = tuple(sorted(self.census.counted))
        return Answer(query, self.sums, self.sweep, heard, (), self.noise)
