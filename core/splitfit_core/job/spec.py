"""What an analyst asks for."""

from splitfit_core.errors import InputError
from splitfit_core.job.declaration import check_ranges
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.methods import METHODS, misplaced
from splitfit_core.job.options import METRICS, NORMS, Options
from splitfit_core.job.pairings import conflicts

# R's names of families.
_LOSS_OF = {"binomial": "logistic", "gaussian": "squared", "Gamma": "gamma"}


class FitSpec(Options, frozen=True):
    """One job: options that have been checked, each by itself and together."""

    def __post_init__(self) -> None:
        for kind, choice, known in (
            ("loss", self.loss, LOSSES),
            ("method", self.method, METHODS),
            ("metric", self.metric, METRICS),
        ):
            if choice not in known:
                ours = _LOSS_OF.get(choice) if kind == "loss" else None
                advice = f"use --loss {ours}" if ours else f"choose from {', '.join(known)}"
                raise InputError(f'there is no {kind} "{choice}"; {advice}.')
        check_ranges(self)
        NORMS.check("--p", self.p)
        if refusal := next(misplaced(self), None):
            raise InputError(f"{refusal}.")
        used = [*self.roles, *dict.fromkeys(self.features)]
        if self.target in self.features:
            raise InputError(f'"{self.target}" cannot be both the target and a feature.')
        if len(set(used)) < len(used):
            later = ("trials", "cluster", "event", "entry", "strata", "random_intercept")
            more = "".join(f"{name.replace('_', ' ')}, " for name in later if getattr(self, name))
            raise InputError(
                f"the target, weights, {more}offset and features must be different columns."
            )
        for conflict in conflicts(self, METHODS[self.method].conflicts(self)):
            raise InputError(f"{conflict}.")

    def masks(self, sites: int) -> bool:
        """One site's sum is its reply, so there is nothing to hide it in."""
        return self.mask and sites > 1

    @property
    def pairs_all_sites(self) -> bool:
        """Whether any two sites may need a key in common."""
        return METHODS[self.method].pairs_all_sites or self.samples

    @property
    def selects_rows(self) -> bool:
        """Whether more than a missing value can leave a row out of a sum."""
        return bool(self.where or self.by or (self.formula and self.formula.selects_rows))

    @property
    def derives_columns(self) -> bool:
        return self.formula is not None or self.site_effects

    @property
    def computes_terms(self) -> bool:
        """Whether an analyst can move the rows' predictors past each other, by small degrees."""
        return self.formula is not None and self.formula.computes_terms

    @property
    def has_plain_design(self) -> bool:
        """Whether a job with no formula could have the same columns."""
        return not self.site_effects and (self.formula is None or self.formula.is_plain)

    @property
    def start(self) -> str:
        """The digest of the weights that must come with the job, if any must."""
        return self.training.start if self.training else ""

    @property
    def samples(self) -> bool:
        """Whether a few sites are drawn for each round."""
        return self.training is not None and self.training.sample is not None

    def groups_of(self, sites: tuple[str, ...], round: int = 0) -> list[tuple[str, ...]]:
        """The sets of sites whose replies may be summed."""
        return METHODS[self.method].groups(self, sites, round)
