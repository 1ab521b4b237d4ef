"""A fitted model. As JSON, this is the model file."""

from bisect import bisect_right
from typing import Literal, Self

from msgspec import Struct, field
from msgspec.structs import force_setattr

from splitfit_core.columns.coding import Coding
from splitfit_core.columns.spellings import twinned
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.base import BaseReport, BaseResult

FORMAT = 1
_WITH_CODES = 2
"""Two levels or IDs spell one number, and a reader of format 1 would merge them."""
_OF_A_STUDY = 3
"""Earlier readers would get a formula, site or random effects, and these losses wrong."""
_STUDY_LOSSES = ("gamma", "negative-binomial", "tweedie", "ordinal", "cox")

OVERALL = "(overall)"
"""The term of a test of all terms."""

MOST_LISTED_WHOLE = 100_000
"""A model with more columns than this leaves out the coefficients that are zero."""

Status = Literal[
    "optimal", "converged", "settled", "max_rounds", "deadline", "stalled", "separable", "private"
]


class Progress(Struct, frozen=True, kw_only=True):
    """One round of the history. `objective` and `gap` are the best so far."""

    round: int
    step: str
    objective: float | None = None
    gap: float | None = None
    primal_residual: float
    dual_residual: float
    held_out_loss: float | None = None
    """Of a network, in a round that scores it."""
    held_out_accuracy: float | None = None
    epsilon: float | None = None
    """What a private network's rounds have spent so far."""


class FleetReport(Struct, frozen=True, kw_only=True):
    """Which of a fleet's devices a model covers, and how fresh their pulls are."""

    name: str
    covered: int
    enrolled: int
    live: int
    stale: int = 0
    """The covered devices whose pull was made at an earlier model than the last sweep's."""
    oldest: int = 0
    """How many sweeps before the last one the oldest of those was made."""
    left_out: dict[str, int] = field(default_factory=dict)
    """The devices that are not covered, by reason."""
    scaled_on: int | None = None
    """How many devices' rows set the columns' scales."""
    scales: dict[str, float] = field(default_factory=dict)
    """What each coefficient is multiplied by before it is penalised."""


class FitReport(BaseReport, frozen=True, kw_only=True):
    status: Status
    objective: float | None
    """None for a private fit, which releases none."""
    gap: float | None
    """An upper bound on `objective` minus the pooled optimum, where one was found."""
    rounds: int
    rows: int
    sites: int
    tol: float | None
    rows_left_out: int | None
    left_out_by: dict[str, int] = field(default_factory=dict)
    """The rows that each column cost, the most first. A row may count for several."""
    left_out_withheld: bool = False
    """Whether a site's policy held back a small count, so that those are lower bounds."""
    where: str | None = None
    """The filter, as R would write it."""
    rows_filtered_out: int | None = None
    """The rows that fail it, which are in no other count. A private fit releases none."""
    site_names: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    """Whole sentences. If the fit has no gap or stopped short, one of them says why."""
    fleet: FleetReport | None = None


class PrivacyReport(Struct, frozen=True):
    """What the whole fit cost each row, if a share `honest` of the sites added their noise."""

    epsilon: float
    delta: float
    honest: float


class Equation(Struct, frozen=True, omit_defaults=True):
    intercept: float
    coefficients: dict[str, float]
    thresholds: tuple[float, ...] = ()
    """Of an ordinal model."""


class StandardErrors(Struct, frozen=True):
    """None where nothing was estimated."""

    intercept: float | None
    coefficients: dict[str, float | None]


class Term(Struct, frozen=True, kw_only=True):
    column: str | None
    """None for the intercept."""
    of_class: str | None
    estimate: float
    standard_error: float
    statistic: float
    p: float
    interval: tuple[float, float]
    """95%"""


class JointTest(Struct, frozen=True):
    """Of several coefficients at once."""

    term: str
    statistic: float | None
    """F if single terms have t, and otherwise χ². None if their covariance is singular."""
    degrees_of_freedom: int
    p: float | None


class Inference(Struct, frozen=True, kw_only=True):
    statistic: Literal["z", "t"]
    sandwich: bool
    deviance: float
    degrees_of_freedom: int
    log_likelihood: float | None
    """None for Tweedie's, which has no closed form."""
    aic: float | None
    aliased: tuple[str, ...]
    terms: tuple[Term, ...]
    joint_tests: tuple[JointTest, ...] = ()
    """Wald's, that all of a term's coefficients are 0."""
    thresholds: tuple[Term, ...] = ()
    """An ordinal model's. Each has its name in place of a column."""
    null_deviance: float | None = None
    dispersion: float | None = None
    """Where it is estimated."""
    theta: float | None = None
    """Of a negative binomial, whose variance is μ + μ²/θ."""
    theta_standard_error: float | None = None
    clusters: int | None = None
    """How many there are, if the sandwich is by cluster."""

    # Of a Cox model, whose likelihood is the partial one.
    events: int | None = None
    likelihood_ratio: JointTest | None = None
    """Against no coefficients. Its term is `OVERALL`."""
    concordance: float | None = None
    """Harrell's, over the pairs within a site and a stratum."""
    concordance_exact: bool | None = None
    proportional_hazards: tuple[JointTest, ...] = ()
    """For each term and then `OVERALL`: the score test that its effect is the same at all times."""

    # Of a random intercept.
    random_sd: float | None = None
    residual_sd: float | None = None
    """Under the squared loss."""
    intraclass_correlation: float | None = None
    groups: int | None = None
    reml: bool = False
    """Whether `log_likelihood`, `deviance` and `aic` are of the restricted likelihood."""


class FoldScores(Struct, frozen=True, kw_only=True):
    deviance: float
    """Twice the mean loss above its least."""
    standard_error: float
    accuracy: float | None
    rmse: float | None
    auc: float | None


class PathStep(Struct, frozen=True, kw_only=True):
    strength: float
    status: Status
    objective: float | None
    gap: float | None
    equations: tuple[Equation, ...]
    """One, or one for each class. They list the non-zeros only."""
    held_out: FoldScores | None


class PathReport(Struct, frozen=True):
    vary: str
    chosen: int
    """The step that the model is: the best in cross-validation, or else the last."""
    simplest: int | None
    """The first step within one standard error of the best."""
    steps: tuple[PathStep, ...]


class BaselineHazard(Struct, frozen=True, kw_only=True):
    """Breslow's, of a Cox model with a shared baseline."""

    times: tuple[float, ...]
    """The end of each step in which some row leaves."""
    cumulative: tuple[float, ...]
    predictor: float
    """The linear predictor, with any offset, of a row that has this hazard."""
    merged: bool = False
    """Whether a policy merged some steps. The last then has all later events too."""

    @property
    def until(self) -> float:
        return self.times[-1]

    def at(self, time: float) -> float:
        if time > self.until:
            raise InputError(f"the model's baseline hazard ends at the time {self.until:g}.")
        return (0.0, *self.cumulative)[bisect_right(self.times, time)]


class ModelResult(BaseResult, frozen=True, kw_only=True, omit_defaults=True):
    NOUN, NEWEST_FORMAT = "model", _OF_A_STUDY

    format: int
    loss: str
    intercept: float
    coefficients: dict[str, float]
    classes: dict[str, Equation] | None = None
    """A multinomial model's equations. Its own intercept is then 0, and it has no coefficients."""
    thresholds: dict[str, float] | None = None
    """An ordinal model's, in order, each named for the two classes that it parts: "low|high"."""
    theta: float | None = None
    """A negative binomial's, with a penalty or without."""
    baseline_hazard: BaselineHazard | None = None
    standard_errors: StandardErrors | None = None
    fit: FitReport
    inference: Inference | None = None
    path: PathReport | None = None
    privacy: PrivacyReport | None = None
    options: FitSpec
    coding: Coding
    id_matching: int = 0
    """Under a split by columns, which of `spellings.ID_KEYS` joined the rows."""
    first_column: int | None = None
    """If the fit's columns had only positions: 0 in a pandas frame, and 1 in a matrix."""
    history: tuple[Progress, ...]

    def __post_init__(self) -> None:
        if self.id_matching or twinned(
            [self.coding.classes, *(each.levels for each in self.coding.features)]
        ):
            force_setattr(self, "format", max(self.format, _WITH_CODES))
        spec = self.options
        if spec.derives_columns or spec.random_intercept or self.loss in _STUDY_LOSSES:
            force_setattr(self, "format", max(self.format, _OF_A_STUDY))

    @property
    def has_intercept(self) -> bool:
        """Thresholds, or a baseline hazard, take its place."""
        return self.options.intercept and not self.thresholds and not self.options.event

    @property
    def equations(self) -> list[Equation]:
        if self.classes is None:
            thresholds = tuple((self.thresholds or {}).values())
            return [Equation(self.intercept, self.coefficients, thresholds)]
        return [self.classes[name] for name in self.coding.classes]

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        model = super().from_bytes(data)
        columns = set(model.coding.columns)
        matches = columns.issuperset if len(columns) > MOST_LISTED_WHOLE else columns.__eq__
        classes, ordinal = model.coding.classes, model.loss == "ordinal"
        if (
            model.loss != model.options.loss
            or set(model.classes or ()) != set(() if ordinal else classes)
            or len(model.thresholds or ()) != (len(classes) - 1 if ordinal else 0)
            or not all(matches(set(equation.coefficients)) for equation in model.equations)
        ):
            raise InputError("the model's loss or coefficients do not match the rest of its file.")
        return model


# Pickles of the first release use these names.
Model = ModelResult
HeldOut = FoldScores
