import pytest

from splitfit_coordinator.fit import Fit
from splitfit_core.job.sums import WIDEST, read_rounded


@pytest.fixture
def opened(monkeypatch):
    """Each round's step and sums, as any coordinator in this process reads them."""
    seen, advance = [], Fit.advance

    def watched(fit, sums, round, *rest):
        query = fit.queries[round]
        raw = {each.name for each in query.reply.fields if each.raw and each.words == WIDEST}
        read = {name: read_rounded(each) if name in raw else each for name, each in sums.items()}
        seen.append((query.step, read))
        return advance(fit, sums, round, *rest)

    monkeypatch.setattr(Fit, "advance", watched)
    return seen
