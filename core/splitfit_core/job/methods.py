"""The table of methods: what each takes, and what it discloses.

The agent and the coordinator each have a table under the same names, of where the steps are.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from splitfit_core.job import pairings
from splitfit_core.job.declaration import flag
from splitfit_core.job.options import Options

Sites = tuple[str, ...]


class Clause(NamedTuple):
    options: tuple[str, ...] = ()
    text: str = ""
    """For the refusal."""


_NONE = Clause()
_STUDY = ("formula", "where", "reference", "site_effects", "cluster", "trials")


def _fixed_groups(spec: Options, sites: Sites, round: int) -> list[Sites]:
    """The first few take any sites that are over."""
    count = max(len(sites) // spec.group_size, 1)
    return [sites[first::count] for first in range(count)]


def _sample(spec: Options, sites: Sites, round: int) -> list[Sites]:
    assert spec.training is not None
    return [spec.training.sampled(sites, round)]


@dataclass(frozen=True, kw_only=True)
class Method:
    title: str = "{loss} fit of {target}"
    """In a list of jobs."""
    selectable: bool = False
    """By --method. The others are chosen by --epsilon, --split, --fleet or a command."""

    # What it takes.
    needs: Clause = _NONE
    only: Clause | None = None
    """All that it takes, and what to call such a job. None takes a linear model's options."""
    own: Clause = _NONE
    """Refused for any other method, unless that one lists them under `only`."""
    study: Clause = _NONE
    """Which of a study's options a linear model's method takes, and what chooses the method."""
    conflicts: Callable[[Options], Iterable[str]] = lambda spec: ()
    curvature: bool = False
    """It chooses a metric, and can give standard errors."""
    cpu_only: bool = False
    on_fleets: bool = False

    # What it discloses.
    rules: tuple[tuple[str, str], ...] = ()
    """Each rule that a site's policy must have set, and why."""
    private: bool = False
    """All that it sends of the rows has the noise of differential privacy."""
    runs_a_model: bool = False
    """`installed` names a network, which the rule "models" must allow."""
    splits_columns: bool = False
    """Each site has only some of the columns that the job names."""
    sums_by_column: bool = False
    """A row that lacks a value is left out of that column's sums alone."""
    groups: Callable[[Options, Sites, int], list[Sites]] = lambda spec, sites, round: [sites]
    """The sets of sites whose replies may be summed in a round."""
    pairs_all_sites: bool = False
    """Any two sites may need a key in common."""
    draws_secrets: tuple[str, ...] = ()
    """The steps that would leave another state if they were taken again."""


_PRIVACY = Clause(("privacy",), "--epsilon, --delta and --bounds go with --method private alone")
_ID = Clause(("id",), "--split columns and --id go together")
_COLUMNS = ("features", "drop", "where")
_DESIGN = ("formula", "where", "reference")
OF_A_SCORED_MODEL = (
    *("target", "loss", "quantile", "huber_delta", "power", "trials", "weights", "offset"),
    *("formula", "site_effects", "intercept", "drop", "categorical", "positive", "classes"),
    *("event", "entry", "strata"),
)
"""The options of a fit that say how its model reads a row."""
_SCORED = Clause(("scored",), 'a model to score and the method "evaluate" go together')
_SHARED = Clause(("baseline", "time_step"), "--baseline shared and --time-step go together")
_OF_CURVES = ("target", "event", "time_step")
_INSTALLED = ("installed", "max_rounds")
_NETWORK = Method(
    title="network of {installed}",
    needs=Clause(
        ("installed", "training"),
        "a network needs a model's name; see splitfit.network in Python",
    ),
    only=Clause((*_INSTALLED, "l1", "l2", "rho", "min_sites", "fleet", "coverage"), "a network"),
    on_fleets=True,
    own=Clause(("training",), '"training" is for a network'),
    conflicts=pairings.of_plain_network,
    runs_a_model=True,
    groups=_sample,
)

METHODS = {
    "admm": Method(selectable=True, study=Clause(_STUDY), curvature=True),
    "async": Method(
        selectable=True,
        own=Clause(("group_size", "staleness"), "--group-size and --staleness need --method async"),
        study=Clause((*_DESIGN, "site_effects", "trials"), "--method async"),
        conflicts=pairings.of_asynchronous,
        curvature=True,
        groups=_fixed_groups,
        pairs_all_sites=True,
    ),
    "dso": Method(
        selectable=True,
        own=Clause(("ring", "step"), "--ring and --step need --method dso"),
        study=Clause((*_DESIGN, "site_effects"), "--method dso"),
        conflicts=pairings.of_dso,
        cpu_only=True,
        rules=(("allow_sharing_updates", "the next site would see its updates"),),
        pairs_all_sites=True,
    ),
    "mixed": Method(
        title="{loss} fit of {target} with a random intercept",
        needs=Clause(("random_intercept",), 'the method "mixed" needs --random-intercept'),
        own=Clause(("random_intercept", "reml"), "--no-reml needs --random-intercept"),
        study=Clause((*_DESIGN, "site_effects", "trials"), "--random-intercept"),
        conflicts=pairings.of_random_intercept,
        cpu_only=True,
        rules=(("allow_curvature", "a random intercept is fitted by Newton's method"),),
    ),
    "sharing": Method(
        needs=_ID,
        own=_ID,
        study=Clause((), "--split columns"),
        conflicts=pairings.of_column_split,
        cpu_only=True,
        splits_columns=True,
        pairs_all_sites=True,
        draws_secrets=("keys",),
    ),
    "private": Method(
        needs=_PRIVACY,
        own=_PRIVACY,
        study=Clause(("where",), "--epsilon"),
        conflicts=pairings.of_private,
        on_fleets=True,
        private=True,
    ),
    "fleet": Method(
        needs=Clause(("fleet",), 'the method "fleet" needs --fleet'),
        study=Clause((*_DESIGN, "trials"), "--fleet"),
        conflicts=pairings.of_fleet,
        on_fleets=True,
        rules=(("allow_curvature", "a device's pull holds its curvature"),),
    ),
    "shared-baseline": Method(
        needs=_SHARED,
        own=_SHARED,
        study=Clause((*_DESIGN, "site_effects", "cluster"), "--baseline shared"),
        conflicts=pairings.of_shared_baseline,
        cpu_only=True,
        rules=(("allow_curvature", "a shared baseline is fitted by Newton's method"),),
        pairs_all_sites=True,
        draws_secrets=("grid_secret",),
    ),
    "survival": Method(
        title="survival curves of {target}",
        needs=Clause(_OF_CURVES, "a survival curve needs --target, --event and --time-step"),
        only=Clause((*_OF_CURVES, "entry", "positive", "by", "where"), "a survival curve"),
        conflicts=pairings.of_curves,
        cpu_only=True,
        pairs_all_sites=True,
        draws_secrets=("grid_secret",),
    ),
    "covariance": Method(
        title="sparse inverse covariance",
        only=Clause((*_COLUMNS, "l1", "standardize", "tol", "min_sites"), "a covariance"),
        own=Clause(
            ("penalize_diagonal", "max_iterations"),
            "--penalize-diagonal and --max-iterations are for a covariance",
        ),
        rules=(("allow_curvature", "a covariance is a fit's curvature"),),
    ),
    "exchange": Method(
        title="exchange of {installed}",
        needs=Clause(
            ("installed",), "an exchange needs a market's name; see splitfit.exchange in Python"
        ),
        only=Clause((*_INSTALLED, "rho", "tol"), "an exchange"),
        own=Clause(("installed", "decompose"), '"installed" and "decompose" are for an exchange'),
        conflicts=pairings.of_exchange,
    ),
    "consensus": Method(
        title="consensus of {installed}",
        needs=Clause(
            ("installed",), "a consensus needs the sites' own problems; see splitfit.consensus"
        ),
        only=Clause((*_INSTALLED, "l1", "l2", "tol"), "a consensus"),
    ),
    "network": _NETWORK,
    "private-network": replace(_NETWORK, conflicts=pairings.of_private_network, private=True),
    "describe": Method(
        title="summary of the columns",
        sums_by_column=True,
        only=Clause((*_COLUMNS, "categorical"), "a summary"),
        own=Clause(("by",), "--by is for splitfit describe and splitfit survival"),
    ),
    "evaluate": Method(
        title="scores of a {loss} model of {target}",
        needs=_SCORED,
        only=Clause((*OF_A_SCORED_MODEL, "where"), "an evaluation"),
        own=_SCORED,
    ),
}
SELECTABLE = [name for name, method in METHODS.items() if method.selectable]


def misplaced(spec: Options) -> Iterator[str]:
    """Options that the job's method lacks, or does not take."""
    method, unset = METHODS[spec.method], Options(target="")
    given = [name for name in spec.__struct_fields__ if getattr(spec, name) != getattr(unset, name)]
    needed, refusal = method.needs
    if not set(needed) <= set(given):
        yield refusal
    if spec.fleet and not method.on_fleets:
        yield f'--fleet has its own method, and cannot run "{spec.method}"'
    others = [name for name in given if name not in ("method", "mask", *method.own.options)]
    if method.only is not None:
        taken, job = method.only
        yield from (f'{job} has no option "{name}"' for name in others if name not in taken)
    else:
        yield from pairings.of_times(spec)
        owned = (other.own for other in METHODS.values())
        yield from (refusal for names, refusal in owned if set(names) & set(others))
        taken, chosen = method.study
        refused = (name for name in others if name in _STUDY and name not in taken)
        yield from (f"{chosen} cannot go with {flag(name)}" for name in refused)
