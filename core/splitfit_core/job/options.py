"""A job's options by concern, each declared once. `FitSpec` checks them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Annotated, Literal

from msgspec import NODEFAULT, Struct, defstruct

from splitfit_core.errors import InputError
from splitfit_core.job import declaration
from splitfit_core.job.declaration import FRACTION, FROM_1, NOT_NEGATIVE, POSITIVE, Option
from splitfit_core.job.privacy import DEFAULT_ROUNDS, Privacy
from splitfit_core.job.training import DEFAULT_ROUNDS as TRAINING_ROUNDS
from splitfit_core.job.training import Training
from splitfit_core.language.expression import Expression
from splitfit_core.language.formula import Formula
from splitfit_core.text import either

STRENGTHS = ("l1", "l2", "group_lasso", "lp")
METRICS = ("auto", "curvature", "diagonal", "scalar")
MOST_FOLDS = 100
_STRENGTH_NAMES = either(STRENGTHS).replace("_", "-")
NORMS = declaration.Range("1 or more", lambda p: p >= 1)
_SHARE = declaration.Range("above 0, and at most 1", lambda share: 0 < share <= 1)
_STEPS = declaration.Range("from 2 to 1000", lambda n: 2 <= n <= 1000)

_POWER = declaration.Range("between 1 and 2", lambda p: 1 < p < 2)


class Reference(Struct, frozen=True):
    column: str
    level: str


class Group(Struct, frozen=True):
    name: str
    columns: tuple[str, ...]


class Limit(Struct, frozen=True, omit_defaults=True):
    """On a coefficient in its column's own units. With no column, on all of them."""

    column: str = ""
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        if not all(math.isfinite(end or 0) for end in (self.lower, self.upper)):
            raise InputError("--lower and --upper must be finite.")

    @property
    def only_a_sign(self) -> bool:
        return not (self.lower or self.upper)


class Path(Struct, frozen=True):
    vary: Annotated[str, Option(f"{_STRENGTH_NAMES}.")] = "l1"
    steps: Annotated[int, Option("How many strengths a path has.", _STEPS)] = 30
    folds: int = 0
    by_site: bool = False
    """Each site is a fold."""

    def __post_init__(self) -> None:
        if self.vary not in STRENGTHS:
            raise InputError(f"--vary takes {_STRENGTH_NAMES}.")
        declaration.check_ranges(self)
        if self.folds and (self.by_site or not 2 <= self.folds <= MOST_FOLDS):
            raise InputError(f'--cv takes a number from 2 to {MOST_FOLDS}, or "sites".')


_Column = partial(Option, metavar="COL")
_Text = partial(Option, metavar="TEXT", takes=str | None)
_Strength = partial(Option, within=NOT_NEGATIVE)
_Limits = float | Mapping[str, float] | None
"""One for all coefficients, or one for each column named. The empty name stands for the rest."""
_End = partial(Option, metavar="[COL=]X", takes=_Limits, default=None)


@dataclass(frozen=True, kw_only=True)
class LossOptions:
    target: str
    loss: Annotated[str, Option("$losses.")] = "squared"
    quantile: Annotated[float, Option("The quantile loss's level.", FRACTION)] = 0.5
    huber_delta: Annotated[
        float, Option("The residual at which the huber loss turns linear.", POSITIVE)
    ] = 1.0
    power: Annotated[float, Option("The tweedie loss's variance power.", _POWER, "P")] = 1.5
    trials: Annotated[str, _Column("The target counts successes out of this column.")] = ""
    weights: Annotated[str, _Column("Each row's weight, or a share's trials.")] = ""
    offset: Annotated[str, _Column("Added to the linear predictor.")] = ""


@dataclass(frozen=True, kw_only=True)
class PenaltyOptions:
    l1: Annotated[float, _Strength("Strength of the lasso penalty.")] = 0.0
    l2: Annotated[float, _Strength("Strength of the ridge penalty.")] = 0.0
    group_lasso: Annotated[float, _Strength("Strength of the group lasso penalty.")] = 0.0
    groups: Annotated[
        tuple[Group, ...],
        Option(
            "Columns that form a group.",
            metavar="NAME=A,B",
            flag="--group",
            takes=Mapping[str, Sequence[str]],
        ),
    ] = ()
    lp: Annotated[float, _Strength("Strength of a penalty on the p-norm.")] = 0.0
    norm: Annotated[float, Option("The norm of --lp or --ball.", NORMS, "P", name="p")] = 2.0
    """JSON has no infinity, so 0 stands for that."""
    penalty: Annotated[str, Option("A penalty that an extension adds.")] = ""
    strength: Annotated[float, _Strength("Strength of that penalty.")] = 0.0
    unpenalized: Annotated[tuple[str, ...], Option("Do not penalise these.")] = ()
    limits: Annotated[
        tuple[Limit, ...],
        Option("The same as --lower 0.", name="nonnegative", takes=bool, default=False),
        _End("A least coefficient.", name="lower"),
        _End("A greatest coefficient.", name="upper"),
    ] = ()
    ball: Annotated[
        float | None, Option("Keep the coefficients' p-norm within this.", POSITIVE)
    ] = None
    simplex: Annotated[bool, Option("Coefficients are 0 or more, and sum to 1.")] = False
    path: Annotated[
        Path | None,
        Option("Fit a grid of strengths.", takes=bool, default=False),
        Option(
            "Pick a strength by cross-validation.",
            metavar="K|sites",
            name="cv",
            takes=int | str | None,
        ),
        Path,
    ] = None


@dataclass(frozen=True, kw_only=True)
class InferenceOptions:
    sandwich: Annotated[bool, Option("Robust standard errors.")] = False
    cluster: Annotated[str, _Column("Standard errors for clusters, each within one site.")] = ""


@dataclass(frozen=True, kw_only=True)
class StudyOptions:
    formula: Annotated[
        Formula | None,
        _Text('The model in R\'s syntax, such as "ill ~ age * sex + log(income)".'),
    ] = None
    """With one, `target`, `intercept` and any `offset` that it has are the formula's."""
    where: Annotated[
        Expression | None,
        _Text("Use only the rows that meet this, such as \"age >= 18 and sex == 'F'\"."),
    ] = None
    reference: Annotated[
        tuple[Reference, ...],
        Option(
            "The level that a column's others are compared with.",
            metavar="COL=LEVEL",
            takes=Mapping[str, object],
        ),
    ] = ()
    site_effects: Annotated[
        bool, Option("Fit an effect for each site. It shows that site's mean.")
    ] = False


@dataclass(frozen=True, kw_only=True)
class SurvivalOptions:
    event: Annotated[str, _Column("Whether the target's time ended in the event.")] = ""
    entry: Annotated[str, _Column("The time after which a row is at risk.")] = ""
    strata: Annotated[
        tuple[str, ...], Option("Give each level of these columns its own baseline hazard.")
    ] = ()
    baseline: Annotated[
        str,
        Option("A baseline hazard for each site, or one for all.", takes=Literal["site", "shared"]),
    ] = "site"
    time_step: Annotated[
        float | None, Option("Round times up to multiples of this.", POSITIVE, "W")
    ] = None


@dataclass(frozen=True, kw_only=True)
class RandomOptions:
    random_intercept: Annotated[
        str, _Column("An intercept drawn for each level of this column, or for each site.")
    ] = ""
    """The word "site" means the sites themselves."""
    reml: Annotated[
        bool, Option("Under the squared loss, estimate its variance by restricted likelihood.")
    ] = True


@dataclass(frozen=True, kw_only=True)
class SummaryOptions:
    by: Annotated[str, _Column("Summarise each level of this column apart.")] = ""


@dataclass(frozen=True, kw_only=True)
class ColumnOptions:
    features: Annotated[
        tuple[str, ...], Option("Use these columns, and not all but the target.")
    ] = ()
    """Empty means every column that has no other role and is not in `drop`."""
    drop: Annotated[tuple[str, ...], Option("Leave these columns out.")] = ()
    categorical: Annotated[tuple[str, ...], Option("Take these columns' values as levels.")] = ()
    positive: Annotated[
        tuple[str, ...],
        Option("The target's values that count as 1.", metavar="V,V", takes=Sequence[object]),
    ] = ()
    classes: Annotated[
        tuple[str, ...],
        Option(
            "An ordinal target's classes, from the lowest.", metavar="V,V", takes=Sequence[object]
        ),
    ] = ()
    missing: Annotated[
        str,
        Option(
            "Leave out a row that lacks a number, or fill it in.", takes=Literal["drop", "mean"]
        ),
    ] = "drop"
    standardize: Annotated[
        bool, Option("Weigh each column's penalty by its standard deviation.")
    ] = True
    intercept: Annotated[bool, Option("Fit an intercept, which is never penalised.")] = True


@dataclass(frozen=True, kw_only=True)
class PrivacyOptions:
    mask: Annotated[bool, Option("Let the coordinator see only sums.")] = True
    privacy: Annotated[Privacy | None, Privacy] = None
    """Set just when the method is "private"."""


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    method: Annotated[str, Option("$methods.", takes=str | None, default=None)] = "admm"
    group_size: Annotated[int, Option("How many sites update together under async.", FROM_1)] = 2
    staleness: Annotated[
        int, Option("How many updates a group may fall behind each other group.", FROM_1)
    ] = 8
    ring: Annotated[str, Option("DSO's ring: sync or async.")] = "sync"
    step: Annotated[float | None, Option("Give DSO the published step, X/√t.", POSITIVE)] = None
    id: Annotated[
        str,
        Option(
            "What each site has some of.",
            name="split",
            takes=Literal["rows", "columns"],
            default="rows",
        ),
        _Column("Aligns rows under --split columns."),
    ] = ""
    metric: Annotated[str, Option(f"ADMM's metric: {either(METRICS)}.")] = "auto"
    polish: Annotated[bool, Option("Finish with Newton steps.")] = True
    rho: Annotated[
        float | None, Option("Run textbook ADMM with this fixed step parameter.", POSITIVE)
    ] = None
    tol: Annotated[
        float | None, Option("Stop at this gap, relative to the objective.", POSITIVE)
    ] = None
    max_rounds: Annotated[int | None, Option("Stop after this many rounds.", FROM_1)] = None


@dataclass(frozen=True, kw_only=True)
class DropoutOptions:
    min_sites: Annotated[
        int | None, Option("Go on without lost sites while this many are left.", FROM_1)
    ] = None


@dataclass(frozen=True, kw_only=True)
class FleetOptions:
    fleet: Annotated[str, Option("Fit on this fleet's devices.")] = ""
    coverage: Annotated[
        float, Option("The share of a fleet's live devices that closes a sweep.", _SHARE)
    ] = 0.8


@dataclass(frozen=True, kw_only=True)
class CovarianceOptions:
    penalize_diagonal: Annotated[
        bool,
        Option("Penalise the diagonal too.", flag="--penalize-diagonal/--no-penalize-diagonal"),
    ] = False
    max_iterations: Annotated[
        int | None, Option("Stop the solver after this many iterations.", FROM_1)
    ] = None


@dataclass(frozen=True, kw_only=True)
class InstalledOptions:
    """These have no flags: each is set by the Python function for its method."""

    installed: str = ""
    """The name under which each site's owner has installed the object that the method works on."""
    decompose: bool = False
    """The method "exchange" asks for best responses to a price, in place of proxes."""
    training: Training | None = None
    """Set just when the method trains a network."""
    scored: str = ""
    """The model that the method "evaluate" scores: a `ScoredModel`, as JSON."""


RELEASED_ORDER = (
    *("target", "loss", "l1", "l2", "features", "drop", "categorical", "positive", "standardize"),
    *("intercept", "method", "metric", "polish", "rho", "tol", "max_rounds", "min_sites", "mask"),
    *("privacy", "weights", "offset", "quantile", "huber_delta", "group_lasso", "groups", "lp"),
    *("norm", "penalty", "strength", "unpenalized", "limits", "ball", "simplex", "path"),
    *("sandwich", "group_size", "staleness", "ring", "step", "id", "penalize_diagonal"),
    *("max_iterations", "installed", "decompose", "training", "missing"),
)
"""Masks derive from a digest of the fields in order. Later fields follow these, by name."""


def _as_one_struct(concerns: type) -> type:
    """A struct cannot inherit fields from several classes, so they are copied into one."""
    found = {f.name: f for base in concerns.__bases__ for f in fields(base)}
    names = (*RELEASED_ORDER, *sorted(found.keys() - set(RELEASED_ORDER)))
    ordered = [(name, found[name].type, getattr(concerns, name, NODEFAULT)) for name in names]
    return defstruct(concerns.__name__, ordered, frozen=True, kw_only=True)


@_as_one_struct
class _Fields(
    LossOptions,
    PenaltyOptions,
    InferenceOptions,
    StudyOptions,
    SurvivalOptions,
    RandomOptions,
    SummaryOptions,
    ColumnOptions,
    PrivacyOptions,
    MethodOptions,
    DropoutOptions,
    FleetOptions,
    CovarianceOptions,
    InstalledOptions,
): ...


class Options(_Fields, Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Fields are stored and sent under their names, and a default never changes."""

    @property
    def p(self) -> float:
        return self.norm or math.inf

    @property
    def roles(self) -> list[str]:
        """The columns that are used, but not as features."""
        return [self.target, *filter(None, self.counted_roles[1:])]

    @property
    def counted_roles(self) -> list[str]:
        """Those whose gaps are counted. The first three keep their places even if unset."""
        later = (self.trials, self.cluster, self.event, self.entry, *self.strata, self.grouped_by)
        return [self.target, self.weights, self.offset, *filter(None, later)]

    @property
    def grouped_by(self) -> str:
        """The column of a random intercept's groups, or "" if they are the sites, or are none."""
        return "" if self.random_intercept == "site" else self.random_intercept

    @property
    def named_columns(self) -> list[str]:
        """All that the sites must find in their tables."""
        computed = (self.formula.target, self.formula.offset) if self.formula else ()
        roles = (name for name in self.roles if name not in computed)
        named = (*roles, self.id, *self.features, *self.drop, *self.categorical, self.by)
        read = (name for tree in (self.formula, self.where) if tree for name in tree.columns)
        return list(filter(None, (*named, *read, *(each.column for each in self.reference))))

    @property
    def plain(self) -> bool:
        """No penalty and no constraint."""
        names = (*STRENGTHS, "limits", "ball", "simplex", "path", "penalty")
        return not any(getattr(self, name) for name in names)

    @property
    def guarantee(self) -> Privacy | None:
        """What a private fit or a private network promises."""
        return self.privacy if self.training is None else self.training.guarantee

    @property
    def private_rounds(self) -> int:
        """Fixed in advance, because every round is charged."""
        return self.max_rounds or (TRAINING_ROUNDS if self.training else DEFAULT_ROUNDS)
