"""A site that is built for its first job, so that an idle agent holds neither polars nor torch."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from splitfit_agent.policy import Policy
from splitfit_agent.storage.policy_file import PolicyInForce
from splitfit_agent.storage.record import Record
from splitfit_core.columns.coding import Description
from splitfit_core.job.rounds import Opening, Request

if TYPE_CHECKING:
    from splitfit_agent.site import Site


class LateSite:
    def __init__(self, name: str, rules: PolicyInForce, build: Callable[[Policy], "Site"]) -> None:
        self.name, self._rules = name, rules
        self._build = build
        self._site: Site | None = None
        # Each job has a thread, and two may begin together.
        self._lock = threading.Lock()

    @property
    def policy(self) -> Policy:
        return self._rules.policy

    def describe(
        self, opening: Opening, record: Record | None, revision: int
    ) -> tuple[Description, Record]:
        return self._built().describe(opening, record, revision)

    def answer(self, request: Request, record: Record | None) -> Record:
        return self._built().answer(request, record)

    def forget(self, job: str) -> None:
        if self._site is not None:
            self._site.forget(job)

    def _built(self) -> "Site":
        with self._lock:
            # A new policy gets a new site, as after a restart: caches hold the old one's
            # judgements, and a round that is under way must end under the one that it began with.
            policy = self.policy
            if self._site is None or self._site.policy is not policy:
                self._site = self._build(policy)
            return self._site
