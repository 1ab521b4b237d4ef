"""A method and devices with no mathematics, whose pulls are random integers that can be audited."""

import random
from typing import Self

import numpy as np
from msgspec import Struct

from splitfit_agent.policy import DEFAULT, Policy
from splitfit_coordinator.methods.fleet.columns import Described
from splitfit_core.columns.coding import Coding, Description
from splitfit_core.fleet.sweeps import MOST_DEVICES, Census, Plan, Sweep, Tally
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, Words, fixed128, fixed512
from splitfit_core.results.model import Progress
from splitfit_simulations.harness.offline_fleet import FLEET

SPEC = FitSpec(target="y", fleet=FLEET, method="fleet")

# Pulls of both widths, with a field that is no pull between them.
LAYOUT = Layout(
    (
        fixed512("wide", 2),
        fixed512("loss"),
        fixed512("overflows"),
        fixed128("narrow", 3, scale=2.0**20),
    )
)


class RandomSource:
    """No two of its pulls are alike, even for one sweep, so none can stand in for another."""

    def __init__(self, seed: int, policy: Policy = DEFAULT) -> None:
        self.policy, self._random = policy, random.Random(seed)
        self.data = b""
        self.overflows_in: set[int] = set()
        self.latest: list[int] = []
        """The five numbers of its pull, and then its loss."""

    def join(self, sweep: Sweep, snapshot: bytes) -> bytes:
        return b""

    def fingerprint(self, sweep: Sweep) -> bytes:
        return self.data

    def describe_for(self, sweep: Sweep) -> Description:
        return Description(())

    def answer_for(self, sweep: Sweep) -> Words:
        self.latest = [self._random.randrange(-(2**30), 2**30) for _ in range(6)]
        wide, narrow, loss = np.split(np.array(self.latest, float), [2, 5])
        overflows = float(sweep.number in self.overflows_in)
        values = {"wide": wide, "narrow": narrow, "loss": loss[0], "overflows": overflows}
        return LAYOUT.pack(values, MOST_DEVICES)

    def forget(self, job: str) -> None:
        pass


class Lasting(Struct):
    """One fresh sum, which lasts until it overflows. It never gives a result."""

    tally: Tally | None = None
    """The latest."""
    has_columns: bool = False
    history: list[Progress] = []

    @classmethod
    def begin(cls, spec: FitSpec) -> Self:
        return cls()

    @property
    def plan(self) -> Plan:
        if not self.has_columns:
            return Plan(None)
        z = np.array([float(self.tally.sweep if self.tally else 0)])
        query, pulls = Query("pull", Coding(()), {"z": z}, LAYOUT), ("wide", "narrow")
        if self.tally is None or self.tally.overflowed:
            return Plan(query, pulls)
        kind = self.following(self.tally)
        return Plan(query, pulls, kind == "fresh", kind == "newcomers")

    def following(self, tally: Tally) -> str:
        return "changes"

    def described(self, descriptions: Described, census: Census) -> None:
        self.has_columns = True

    def advance(self, tally: Tally) -> None:
        self.tally = tally

    def best_so_far(self, census: Census) -> None:
        pass


class Varied(Lasting):
    """The sums, which are random, choose each sweep's kind."""

    def following(self, tally: Tally) -> str:
        draw = int(tally.sums["wide"][0]) + tally.sweep
        return ("changes", "changes", "changes", "fresh", "newcomers")[draw % 5]
