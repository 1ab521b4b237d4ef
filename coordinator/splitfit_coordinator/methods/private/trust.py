"""What share of the sites a private job takes as honest, when some trust fewer than it asks."""

from collections import Counter
from collections.abc import Mapping

from msgspec import Struct

from splitfit_core.columns.coding import Description, quoted
from splitfit_core.job.spec import FitSpec
from splitfit_core.masking.noise_shares import noise_share


class Trust(Struct, frozen=True):
    honest: float
    """The share that all sites are asked to go by."""
    variance: float
    """Of the noise in a sum over all sites, in multiples of what ε needs."""
    warning: str

    @staticmethod
    def among(spec: FitSpec, descriptions: Mapping[str, Description]) -> "Trust | None":
        """Each site is safe whatever is chosen here, so the choice is for the least noise."""
        assert spec.guarantee is not None
        asked = spec.guarantee.honest
        limit_of = {
            site: each.max_honest
            for site, each in descriptions.items()
            if each.max_honest is not None and 0 <= each.max_honest < asked
        }
        if not limit_of:
            return None
        limits = Counter(limit_of.get(site, asked) for site in descriptions)

        def variance(common: float) -> float:
            return sum(
                count * noise_share(spec, len(descriptions), common, limit)
                for limit, count in limits.items()
            )

        # The first release knows only the job's own share, and would add too little for another.
        all_know = all(each.revision >= 1 for each in descriptions.values())
        honest = min(sorted(limits) if all_know else [asked], key=variance)
        warning = (
            f'--honest {asked:g} is more than the rule "max_honest" allows at '
            f"{quoted(sorted(limit_of))}, so the noise was sized for a share as low as "
            f"{min(limits):g}."
        )
        return Trust(honest, variance(honest), warning)
