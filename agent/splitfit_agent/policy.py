"""What a site lets a job do. The agent enforces it, whatever the coordinator asks."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from splitfit_core.columns.coding import MOST_LEVELS_UNASKED, Coding, folded, quoted
from splitfit_core.columns.events import keeps_order
from splitfit_core.columns.formulas import SITE
from splitfit_core.errors import InputError
from splitfit_core.fleet.sweeps import FEWEST_DEVICES, Sweep
from splitfit_core.job.methods import METHODS
from splitfit_core.job.rounds import Opening
from splitfit_core.job.spec import FitSpec
from splitfit_core.text import nearest
from splitfit_state.folder import read_toml

Count = Annotated[int, Meta(ge=1)]

_FOLD_STEPS = (0, 2, 3, 4, 5, 10, 20, 50, 100)
"""Folds are rounded up to these, or trying one --cv after another would count a site's rows."""


class PolicyError(InputError):
    @staticmethod
    def of(rule: str, reason: str) -> "PolicyError":
        return PolicyError(f'its policy refuses, by the rule "{rule}": {reason}.')


class Budget(Struct, frozen=True, forbid_unknown_fields=True):
    """For all jobs together, for as long as the state folder lasts."""

    epsilon: Annotated[float, Meta(gt=0, le=1e6)]
    delta: Annotated[float, Meta(ge=1e-12, lt=1)]
    honest: Annotated[float, Meta(ge=0, le=1)] = 0.5


class Policy(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Fields are the keys of the TOML file. None allows any."""

    columns: frozenset[str] | None = None
    methods: frozenset[str] | None = None
    models: frozenset[str] | None = None
    analysts: frozenset[str] | None = None
    min_rows: Count = 10
    min_rows_per_parameter: Annotated[float, Meta(ge=0)] = 0.0
    min_level_rows: Count = 3
    max_levels: Count | None = MOST_LEVELS_UNASKED
    categories: frozenset[str] = frozenset()
    """Columns that are no IDs, whatever they look like."""
    min_sites: Count = 2
    allow_locally_rare: bool = True
    allow_rare_sparse_columns: bool = True
    allow_curvature: bool = True
    allow_filters: bool = True
    allow_formulas: bool = True
    allow_site_effects: bool = True
    allow_computed_times: bool = False
    allow_unmasked: bool = False
    allow_shrinking: bool = False
    allow_leave_one_out: bool = False
    allow_score_histograms: bool = False
    allow_sharing_updates: bool = False
    allow_revealing_target: bool = False
    allow_revealing_columns: bool | None = None
    """Unset, it is false, but the target's holder has consented by `allow_revealing_target`."""
    sites: frozenset[str] | None = None
    peers: dict[str, str] | None = None
    """Each site that may share a sum, and the fingerprint of its key."""
    keepers: dict[str, str] | None = None
    """Each keeper that may hold a device's seeds, and the fingerprint of its key."""
    budget: Budget | None = None
    max_epsilon: Annotated[float, Meta(gt=0, le=1e6)] | None = 10.0
    max_honest: Annotated[float, Meta(ge=0, le=1)] = 0.5
    require_approval: bool = False

    @staticmethod
    def of(rules: Mapping[str, object], name: str = "the policy") -> "Policy":
        try:
            _refuse_unknown("rule", rules, Policy.__struct_fields__)
            policy = msgspec.convert(rules, Policy)
            _refuse_unknown("method", policy.methods or (), METHODS)
        except (ValueError, msgspec.ValidationError) as error:
            raise InputError(f"{name} is not valid: {error}.") from None
        return policy

    @staticmethod
    def read(path: Path) -> "Policy":
        name = f'the policy "{path}"'
        return Policy.of(read_toml(path, name), name)

    @property
    def private_limit(self) -> Budget | None:
        """Private jobs skip the rules on rows and levels, so some limit must stand in for them."""
        if self.budget is not None or self.max_epsilon is None:
            return self.budget
        return Budget(self.max_epsilon, 1e-6)

    @property
    def most_honest(self) -> float:
        """The largest share of sites that this one trusts to add their noise."""
        return self.max_honest if self.budget is None else self.budget.honest

    @property
    def fewest_devices(self) -> int:
        """In a fleet's sum."""
        return max(self.min_sites, FEWEST_DEVICES)

    @property
    def takes_fleets(self) -> bool:
        """Any devices may share a fleet's sum, so a list of who may cannot be obeyed."""
        return self.sites is None and self.peers is None and not self.require_approval

    def check_job(self, site: str, opening: Opening) -> None:
        spec, count = opening.spec, len(opening.sites)
        # A private reply in a fleet's job has no noise until the keepers add it.
        if spec.fleet:
            raise InputError("a fleet's job is for devices, whose sums go through keepers.")
        others = set(opening.sites) - {site}
        fewest = spec.min_sites or min(map(len, spec.groups_of(opening.sites)))
        self._check_subject(opening.analyst, spec)
        _allow("peers", self.peers, others)
        if self.sites is not None and others != self.sites - {site}:
            raise PolicyError.of("sites", "the job's sites are not exactly those listed")
        if fewest < self.min_sites:
            raise PolicyError.of("min_sites", f"a sum needs {self.min_sites} sites or more")
        if not spec.masks(count if spec.min_sites else fewest) and not self.allow_unmasked:
            raise PolicyError.of("allow_unmasked", "the coordinator could read its replies")
        if fewest < count and self.sites is not None:
            raise PolicyError.of("sites", "some sums would leave listed sites out")
        if fewest < count and spec.min_sites and not self.allow_shrinking:
            raise PolicyError.of("allow_shrinking", "--min-sites could leave sites out of a sum")
        if fewest < count and spec.samples and not self.allow_shrinking:
            raise PolicyError.of("allow_shrinking", "sampling leaves sites out of each sum")
        self._check_disclosure(spec)
        if self.budget and spec.guarantee and spec.guarantee.honest > self.budget.honest:
            raise PolicyError.of("budget", f"--honest may be at most {self.budget.honest:g}")

    def check_fleet_job(self, sweep: Sweep) -> None:
        """At a device and at a keeper, for every sweep. A keeper enforces `fewest_devices`."""
        if not sweep.spec.fleet:
            raise InputError("the sweep's job is not a fleet's.")
        self._check_subject(sweep.analyst, sweep.spec)
        if self.require_approval:
            raise PolicyError.of("require_approval", "a fleet's job cannot wait for approval")
        if not self.takes_fleets:
            rule = "peers" if self.sites is None else "sites"
            raise PolicyError.of(rule, "any devices may share a fleet's sum")
        self._check_disclosure(sweep.spec)
        _allow("keepers", self.keepers, (key.keeper for key in sweep.keepers))
        if sweep.plan.query is not None:
            self.check_columns(sweep.plan.query.coding)

    def check_keepers(self, fingerprints: Mapping[str, str]) -> None:
        if self.keepers is None:
            return
        for keeper, fingerprint in fingerprints.items():
            if self.keepers.get(keeper) != fingerprint:
                raise PolicyError.of("keepers", f'keeper "{keeper}" does not have the pinned key')
        # Whoever pins several trusts no one of them with a whole mask.
        if len(fingerprints) < min(len(self.keepers), 2):
            raise PolicyError.of("keepers", "a sum needs two of the pinned keepers or more")

    def _check_subject(self, analyst: str, spec: FitSpec) -> None:
        method = METHODS[spec.method]
        _allow("analysts", self.analysts, [analyst])
        _allow("methods", self.methods, [spec.method])
        if method.runs_a_model:
            _allow("models", self.models, [spec.installed])
        if not method.splits_columns:
            self._allow_columns(set(spec.features).difference(spec.drop))
            read = spec.formula.columns if spec.formula else ()
            computed = (spec.formula.target, spec.formula.offset) if spec.formula else ()
            self._allow_columns(name for name in spec.roles if name and name not in computed)
            self._allow_columns(name for name in read if not (spec.site_effects and name == SITE))

    def _check_disclosure(self, spec: FitSpec) -> None:
        self._allow_columns(filter(None, (spec.by, *(spec.where.columns if spec.where else ()))))
        for rule, reason in METHODS[spec.method].rules:
            if not getattr(self, rule):
                raise PolicyError.of(rule, reason)
        if (spec.where or spec.by) and not self.allow_filters:
            raise PolicyError.of("allow_filters", "--where and --by choose among its rows")
        if spec.formula and not self.allow_formulas:
            raise PolicyError.of("allow_formulas", "list the columns with --features instead")
        reorders = spec.event and spec.formula and not keeps_order(spec.formula.response)
        if reorders and not self.allow_computed_times:
            reason = "this time could move one person past others; give a column, in any unit"
            raise PolicyError.of("allow_computed_times", reason)
        if spec.site_effects and not self.allow_site_effects:
            raise PolicyError.of("allow_site_effects", "--site-effects shows this site's mean")
        if spec.path is not None and spec.path.by_site and not self.allow_leave_one_out:
            raise PolicyError.of("allow_leave_one_out", "--cv sites shows each site's own sums")
        if self.budget is not None and spec.guarantee is None:
            raise PolicyError.of("budget", "every job needs --epsilon")

    def check_columns(self, coding: Coding, but: Sequence[str] = ()) -> None:
        self._allow_columns(each.name for each in coding.each_feature() if each.name not in but)

    def spellings(self, names: Sequence[str]) -> Sequence[str]:
        """Those of the names that it allows, as it spells them."""
        if self.columns is None:
            return names
        wanted = set(map(folded, names))
        return sorted(name for name in self.columns if folded(name) in wanted)

    def _allow_columns(self, names: Iterable[str]) -> None:
        """In any spelling. A site hides its other columns, so none can pass for one of these."""
        if self.columns is not None:
            allowed = set(map(folded, self.columns))
            _allow("columns", (), (name for name in names if folded(name) not in allowed))

    def check_peer(self, peer: str, fingerprint: str) -> None:
        if self.peers is not None and self.peers.get(peer) != fingerprint:
            raise PolicyError.of("peers", f'site "{peer}" does not have the pinned key')

    def check_rows(self, rows: int, parameters: int, folds: int = 0) -> None:
        if rows < self.min_rows:
            raise PolicyError.of("min_rows", f"the job could use fewer than {self.min_rows} rows")
        judged = next((step for step in _FOLD_STEPS if step >= folds), folds)
        if self.min_rows > 1 and rows < self.min_rows * judged:
            raise PolicyError.of(
                "min_rows",
                f"--cv {folds} needs {self.min_rows * judged} rows at a site; give it fewer folds",
            )
        if rows < self.min_rows_per_parameter * parameters:
            raise PolicyError.of("min_rows_per_parameter", "the model has too many parameters")


DEFAULT = Policy()

ONE_OWNER = Policy(
    min_rows=1,
    min_level_rows=1,
    max_levels=None,
    min_sites=1,
    allow_computed_times=True,
    allow_unmasked=True,
    allow_shrinking=True,
    allow_leave_one_out=True,
    allow_score_histograms=True,
    allow_sharing_updates=True,
    allow_revealing_target=True,
    allow_revealing_columns=True,
    max_epsilon=None,
    max_honest=1.0,
)
"""For files that all belong to whoever runs the fit."""


def _allow(rule: str, allowed: Iterable[str] | None, wanted: Iterable[str]) -> None:
    if allowed is not None and (barred := sorted(set(wanted).difference(allowed))):
        raise PolicyError.of(rule, f"it does not allow {quoted(barred)}")


def _refuse_unknown(kind: str, given: Iterable[str], known: Iterable[str]) -> None:
    for name in sorted(set(given).difference(known)):
        near = nearest(name, known)
        raise ValueError(f'there is no {kind} "{name}"' + (f' (try "{near}")' if near else ""))
