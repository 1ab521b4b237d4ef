"""A site that is built for its first job, so that an idle agent holds neither polars nor torch."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from splitfit_agent.policy import Policy
from splitfit_agent.storage.record import Record
from splitfit_core.columns.coding import Description
from splitfit_core.job.rounds import Opening, Request

if TYPE_CHECKING:
    from splitfit_agent.site import Site


class LateSite:
    def __init__(self, name: str, policy: Policy, build: Callable[[], "Site"]) -> None:
        self.name, self.policy = name, policy
        self._build = build
        self._site: Site | None = None
        # Each job has a thread, and two may begin together.
        self._lock = threading.Lock()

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
            if self._site is None:
                self._site = self._build()
            return self._site
