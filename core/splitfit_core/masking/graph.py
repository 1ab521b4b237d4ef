"""Which sites mask with which, after Bell, Bonawitz, Gascón, Lepoint and Raykova (2020).

Sites stand on a ring in a random order, and each masks with the nearest few on either side. The
degree and the threshold are the least that meet the paper's conditions for the shares below. A
small job needs every site as a neighbour, and is then the protocol of Bonawitz et al. (2017).
"""

import hashlib
import math
from bisect import bisect_left
from fractions import Fraction
from functools import lru_cache

from splitfit_core.job.spec import FitSpec

COLLUDING = Fraction(1, 5)
"""The share of sites that may show the coordinator all they know."""
LOST = Fraction(1, 3)
"""The share of sites that may drop out, where the job allows any to."""

_LEAK_CHANCE = 2.0**-40
_FAILURE_CHANCE = 2.0**-30


class Graph:
    def __init__(
        self,
        job: str,
        sites: tuple[str, ...],
        min_sites: int | None,
        colluding: Fraction = COLLUDING,
    ) -> None:
        self._ring = sorted(
            sites, key=lambda site: hashlib.sha256(f"{job} {site}".encode()).digest()
        )
        self._places = {site: place for place, site in enumerate(self._ring)}
        count = len(sites)
        sparse = sparse_parameters(count, min_sites is not None, colluding)
        if sparse is None:
            # With a majority, no two disjoint groups could each give out one of a site's secrets.
            self.degree, self.threshold = count - 1, count // 2 + 1
            fewest = self.threshold
        else:
            self.degree, self.threshold = sparse
            fewest = count - math.floor(LOST * count)
        self.fewest_in_a_sum = count if min_sites is None else max(fewest, min_sites)

    def neighbours(self, site: str) -> list[str]:
        count, place = len(self._ring), self._places[site]
        after = self.degree - self.degree // 2
        steps = (step for step in range(after - self.degree, after + 1) if step)
        return sorted(self._ring[(place + step) % count] for step in steps)

    def shareholders(self, site: str) -> list[str]:
        """Those that get a share of the site's secrets. Share 1 goes to the first."""
        return [site, *self.neighbours(site)]


_cached_graph = lru_cache(maxsize=16)(Graph)


def graph_of(job: str, sites: tuple[str, ...], spec: FitSpec) -> Graph:
    """Masks must stand as many colluders as a private job's noise is sized for."""
    honest = 1.0 if spec.guarantee is None else spec.guarantee.honest
    colluding = _colluding(0.0 if spec.pairs_all_sites else honest)
    return _cached_graph(job, sites, spec.min_sites, colluding)


def stands(spec: FitSpec, sites: int, honest: float) -> bool:
    """Whether a private job's graph also hides replies if only that share of sites is honest."""
    assert spec.guarantee is not None
    built, needed = (
        sparse_parameters(sites, spec.min_sites is not None, _colluding(share))
        for share in (spec.guarantee.honest, honest)
    )
    return built is None or (needed is not None and needed <= built)


def _colluding(honest: float) -> Fraction:
    return max(COLLUDING, Fraction(1 - honest).limit_denominator())


@lru_cache(maxsize=64)
def sparse_parameters(
    sites: int, may_lose: bool, share: Fraction = COLLUDING
) -> tuple[int, int] | None:
    """The degree and the threshold, or None if every site must be a neighbour."""
    if may_lose and share > COLLUDING:
        return None
    others, colluding = sites - 1, math.floor(share * sites)
    lost = math.floor(LOST * sites) if may_lose else 0
    for degree in range(2, others, 2):
        # Half a neighbourhood of lost and colluding sites in a row would cut the ring.
        allowed = _LEAK_CHANCE / sites - float(share + LOST * may_lose) ** (degree // 2)
        if allowed <= 0:
            continue
        if not may_lose:
            return degree, degree
        # Colluders must fall short of the threshold, and the neighbours that stay must pass it.
        threshold = _least_threshold(degree, colluding, others, allowed)
        if _at_least(degree - threshold, degree, lost, others) < _FAILURE_CHANCE / sites:
            return degree, threshold
    return None


def _least_threshold(degree: int, colluding: int, among: int, chance: float) -> int:
    return bisect_left(
        range(degree), True, lo=2, key=lambda t: _at_least(t, degree, colluding, among) < chance
    )


def _at_least(hits: int, draws: int, marked: int, among: int) -> float:
    """The hypergeometric tail, in integers, so that every machine finds the same graph."""
    ways = sum(
        math.comb(marked, k) * math.comb(among - marked, draws - k) for k in range(hits, draws + 1)
    )
    return ways / math.comb(among, draws)
