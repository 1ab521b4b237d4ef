"""How much noise a private sum needs, and how much of it one site adds under the masks."""

import math

from splitfit_core.job.privacy import share_of
from splitfit_core.job.spec import FitSpec
from splitfit_core.masking.graph import stands


def precision_of(spec: FitSpec, step: str) -> float:
    """1/σ² of a sum's Gaussian noise, at sensitivity 1. DP-SGD's steps have other accounts."""
    privacy = spec.guarantee
    assert privacy is not None
    if spec.training is None:
        return privacy.precision() * share_of(step, spec.private_rounds)
    if step == "start":  # A network's first weights owe nothing to the rows.
        return 0.0
    return privacy.precision() / spec.private_rounds if spec.fleet else privacy.count_precision()


def noise_share(spec: FitSpec, sites: int, common: float, limit: float) -> float:
    """The share of the variance, at a site that trusts at most a share `limit` of the sites.

    `common` is the share that all go by. The others that it trusts may add no more than that asks
    of them, so a site that trusts fewer makes up the rest by itself.
    """
    trusted, usual = (_sources(spec, sites, honest) for honest in (min(common, limit), common))
    return (usual - trusted + 1) / usual


def _sources(spec: FitSpec, sites: int, honest: float) -> int:
    """How many sites' noise can be counted on in a sum. A site can always count on its own."""
    # A majority that colludes holds both secrets of every site's double mask.
    exposed = spec.min_sites is not None and honest < 0.5
    if exposed or not spec.masks(sites) or not stands(spec, sites, honest):
        return 1
    return max(math.floor(honest * (spec.min_sites or sites)), 1)
