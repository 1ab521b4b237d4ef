"""The loop that the engines without a wire share: ask the sites, hand the method their sum."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Protocol

from msgspec.structs import replace

from splitfit_agent.site import Site
from splitfit_agent.storage.record import Record
from splitfit_coordinator.fit import Fit
from splitfit_core.columns.coding import Description
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Envelope, Opening, Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Words
from splitfit_core.results.model import Progress
from splitfit_core.results.result import Result

_JOB = "local"

Total = tuple[Words, list[Envelope]]


class Sites(Protocol):
    @property
    def names(self) -> tuple[str, ...]:
        """Sorted."""

    def describe(self, opening: Opening) -> Mapping[str, Description]: ...

    def total(self, request: Request) -> Total:
        """Of the sites that the request asks, with their envelopes in the order of their names."""


def run_rounds(
    spec: FitSpec,
    sites: Sites,
    on_progress: Callable[[Progress], None],
    next_round: Callable[[Fit], int] = lambda fit: min(fit.queries),
    start: bytes = b"",
) -> Result:
    """Of several open rounds, `next_round` says which ends next."""
    fit = Fit.begin(spec, sites.describe(Opening(_JOB, 1, sites.names, spec)), start=start)
    result, shown = None, 0
    while result is None:
        round = next_round(fit)
        query = fit.queries[round]
        total, envelopes = sites.total(Request(_JOB, round, 1, fit.sites, spec, query))
        result = fit.advance(query.reply.unpack(total), round, envelopes)
        history = (fit if result is None else result).history
        for progress in history[shown:]:
            on_progress(progress)
        shown = len(history)
    return result


def describe(site: Site, opening: Opening) -> tuple[Description, Record]:
    with _naming(site):
        return site.describe(opening, None)


def answer(site: Site, request: Request, record: Record) -> Record:
    """Nothing is lost on the way here, so the site's last round is the one in its record."""
    query = replace(request.query, envelopes=request.query.envelopes_to(site.name))
    with _naming(site):
        return site.answer(replace(request, query=query, after=record.round), record)


@contextmanager
def _naming(site: Site) -> Iterator[None]:
    try:
        yield
    except SplitfitError as error:
        raise type(error)(f'site "{site.name}": {error}') from None
