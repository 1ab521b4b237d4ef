"""Warnings of options that a job's spec cannot tell from their defaults, or does not hold."""

from collections.abc import Iterator, Mapping

from splitfit_core.job.declaration import flag
from splitfit_core.job.losses import LOSS_OPTIONS
from splitfit_core.job.methods import METHODS
from splitfit_core.job.spec import FitSpec


def idle_options(given: Mapping[str, object], spec: FitSpec) -> Iterator[str]:
    """At any value but its default, each of the first few is refused."""
    method = METHODS[spec.method]
    norms = spec.lp or spec.ball or (spec.path and spec.path.vary == "lp")
    # No loss takes two, so whoever gives two is passing defaults on, as the estimators do.
    both = sum(given.get(name) is not None for name in LOSS_OPTIONS) > 1
    for name, partner, present in (
        *((name, f"--loss {of}", both or spec.loss == of) for name, of in LOSS_OPTIONS.items()),
        ("p", "--lp or --ball", norms),
        ("group_size", "--method async", "group_size" in method.own.options),
        ("staleness", "--method async", "staleness" in method.own.options),
        ("ring", "--method dso", "ring" in method.own.options),
        ("coverage", "--fleet", spec.fleet),
        ("grace", "--min-sites", spec.min_sites),
    ):
        if given.get(name) is not None and not present:
            yield f"{flag(name)} does nothing without {partner}."
    if given.get("device") == "cuda" and method.cpu_only:
        yield "--device cuda does nothing for this method's updates, which run on the CPU."
