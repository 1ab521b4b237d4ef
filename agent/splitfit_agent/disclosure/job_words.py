"""What one job asks of a site, for the owner who decides on it. No row is read."""

from collections.abc import Iterable

from msgspec.structs import replace

from splitfit_agent.disclosure.classes import SiteStep
from splitfit_agent.disclosure.plain_words import in_plain_words
from splitfit_agent.policy import Policy
from splitfit_core.columns import formulas
from splitfit_core.job.rounds import Opening
from splitfit_core.job.spec import FitSpec

_ANOTHER = "\0another column"


def columns_of(spec: FitSpec) -> tuple[str, ...] | None:
    """All that the job may use, or None if it takes whichever the site has."""
    if spec.installed:
        return ()
    if spec.formula is not None:
        terms = formulas.term_names(spec.formula, [_ANOTHER], site_effects=spec.site_effects)
        if any(_ANOTHER in term for term in terms):
            return None
    elif not spec.features:
        return None
    used = replace(spec, drop=()) if spec.drop else spec
    return tuple(dict.fromkeys(used.named_columns))


def disclosed_by(
    opening: Opening, policy: Policy, steps: Iterable[SiteStep]
) -> dict[str, list[str]]:
    """The most that the job's method can send under the policy, by who reads it."""
    spec = opening.spec
    fewest = min(map(len, spec.groups_of(opening.sites)))
    masked = spec.masks(len(opening.sites) if spec.min_sites else fewest)
    narrowed = replace(policy, methods=frozenset([spec.method]), allow_unmasked=not masked)
    said = in_plain_words(narrowed, {spec.method: steps}, table=True, installs=True)
    return {heading: lines for heading, lines in said.items() if " read" in heading}
