"""Every site in this process, one after another."""

from collections.abc import Callable, Iterable, Mapping

from splitfit.engines import rounds
from splitfit_agent.policy import ONE_OWNER, Policy
from splitfit_agent.site import Site
from splitfit_agent.storage.record import Record
from splitfit_agent.tables.table import Table
from splitfit_coordinator.fit import Fit
from splitfit_core.columns.coding import Description
from splitfit_core.job.rounds import Envelope, Opening, Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import Progress
from splitfit_core.results.result import Result


class SitesHere:
    def __init__(self, sites: Iterable[Site]) -> None:
        self._sites = {site.name: site for site in sites}
        self._records: dict[str, Record] = {}
        self.names = tuple(sorted(self._sites))

    def describe(self, opening: Opening) -> dict[str, Description]:
        descriptions = {}
        for name in self.names:
            descriptions[name], self._records[name] = rounds.describe(self._sites[name], opening)
        return descriptions

    def total(self, request: Request) -> rounds.Total:
        layout, envelopes = request.query.reply, list[Envelope]()
        total = layout.zeros()
        for name in filter(self._sites.__contains__, request.query.sites or self.names):
            record = rounds.answer(self._sites[name], request, self._records[name])
            self._records[name] = record
            layout.add(total, record.reply)
            envelopes += record.envelopes
        return total, envelopes


def run(
    spec: FitSpec,
    tables: Mapping[str, Table],
    device: str,
    on_progress: Callable[[Progress], None],
    policy: Policy = ONE_OWNER,
) -> Result:
    sites = [Site(name, table, device, policy, restarts=False) for name, table in tables.items()]
    return run_on(spec, sites, on_progress)


def run_on(
    spec: FitSpec,
    sites: Iterable[Site],
    on_progress: Callable[[Progress], None],
    next_round: Callable[[Fit], int] = lambda fit: min(fit.queries),
    start: bytes = b"",
) -> Result:
    return rounds.run_rounds(spec, SitesHere(sites), on_progress, next_round, start)
