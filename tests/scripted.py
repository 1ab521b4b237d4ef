"""A method and a site whose sums can be worked out by hand, for tests of the protocol."""

from dataclasses import dataclass, field

import numpy as np

from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.columns.coding import Coding, Feature
from splitfit_core.job.rounds import Opening, Query, Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, fixed128, fixed512

SPEC = FitSpec(target="y", mask=False)


def echo_query(size):
    layout = Layout((fixed128("echo", size, scale=size), fixed512("count")))
    return Query("echo", Coding((Feature("x"),)), {"values": np.arange(size, dtype=float)}, layout)


def echo_reply(query, weight):
    return query.reply.pack({"echo": weight * query.arrays["values"], "count": 1}, 8)


def echo_request(size=3, job="job", round=2, attempt=1):
    return Request(job, round, attempt, ("a", "b"), SPEC, echo_query(size))


@dataclass
class EchoFit:
    """Asks the same for some rounds. Its "model" is the list of the sums."""

    query: Query
    rounds: int = 1
    before_advance: object = lambda: None
    stateless: bool = False
    sums: list = field(default_factory=list)

    round: int = 2
    answered: dict = field(default_factory=dict)

    @property
    def outlasts_sites(self):
        return self.stateless

    @property
    def queries(self):
        return {self.round: self.query}

    def advance(self, sums, round, envelopes):
        self.before_advance()
        self.round += 1
        self.sums.append(sums)
        return self.sums if len(self.sums) == self.rounds else None


def echo_job(size=3, sites=("a", "b"), id="job", **options):
    return JobState(id, SPEC, sites, round=2, fit=EchoFit(echo_query(size), **options))


@dataclass
class EchoRecord:
    round: int = 1
    reply: np.ndarray | None = None
    keys: None = None
    opening: Opening = field(default_factory=lambda: Opening("job", 1, ("a", "b"), SPEC))


class Opened(dict):
    """Records in which every job has had its first round."""

    def get(self, job):
        return super().get(job, EchoRecord())


@dataclass
class EchoSite:
    """Replies with its weight times the request's values."""

    name: str
    weight: float = 1.0
    before_answer: object = lambda request: None
    moves: list = field(default_factory=list)
    forgotten: list = field(default_factory=list)

    def answer(self, request, record):
        self.before_answer(request)
        if record.round == request.round:
            return record
        self.moves.append((request.job, request.round))
        return EchoRecord(request.round, echo_reply(request.query, self.weight))

    def forget(self, job):
        self.forgotten.append(job)
