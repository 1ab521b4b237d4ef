"""What `splitfit evaluate` sends to the sites, and the scores that it ends with."""

from typing import Literal, Self

import msgspec
import numpy as np
from msgspec import Struct

from splitfit_core.columns.coding import Coding
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.base import BaseResult, RowsReport
from splitfit_core.results.model import Equation, Progress

FORMAT = 1

SCORE_KEYS = 2**51
"""An exact AUC orders the rows by whole numbers below this, which float64 holds exactly."""


class ScoredModel(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """Beside the job's options, all that a prediction needs. It says nothing of the fit."""

    coding: Coding
    equations: tuple[Equation, ...]
    theta: float | None = None

    def to_text(self) -> str:
        return msgspec.json.encode(self).decode()

    @classmethod
    def of(cls, spec: FitSpec) -> Self:
        try:
            model = msgspec.json.decode(spec.scored, type=cls)
        except msgspec.DecodeError as error:
            raise InputError(f"the model to score is not valid: {error}.") from None
        coding, rule = model.coding, LOSSES[spec.loss]
        classes, ordered = len(coding.classes), rule.ordered
        matches = (
            len(model.equations) == (1 if ordered else classes or 1),
            all(len(each.thresholds) == (classes - 1) * ordered for each in model.equations),
            all((np.diff(each.thresholds) > 0).all() for each in model.equations),
            (classes > 1) == (rule.target == "classes") and classes != 1,
            bool(coding.shares or coding.positive) == (rule.target in ("binary", "events")),
            bool(spec.event) == (rule.target == "events"),
            bool(spec.event or not (spec.entry or spec.strata)),
            bool(coding.negative or spec.positive or not spec.event),
            ((model.theta or 0) > 0) == rule.has_theta,
            not coding.unsettled,
        )
        if not all(matches):
            raise InputError(f"the model to score is not a whole model of the {spec.loss} loss.")
        return model


class RiskBin(Struct, frozen=True):
    rows: int
    """Where bins overlap, the sum of the rows' shares, rounded."""
    expected: float
    observed: float
    """The mean prediction and the mean target."""
    below: float | None
    """The prediction at which the next bin takes over."""


class Calibration(Struct, frozen=True, kw_only=True):
    observed: float
    expected: float
    intercept: float | None = None
    """Of a refit with the linear predictor as an offset. It is 0 if the model is calibrated."""
    slope: float | None = None
    """Of a refit on the linear predictor. It is then 1."""
    bins: tuple[RiskBin, ...] = ()
    overlapping: bool = False
    """Whether a row near a bin's edge counts partly in the next."""


class Evaluation(BaseResult, frozen=True, kw_only=True):
    NOUN, NEWEST_FORMAT = "evaluation", FORMAT

    format: int = FORMAT
    kind: Literal["evaluation"] = "evaluation"
    loss: str
    target: str
    rows: int
    deviance: float
    """Twice the weighted sum of each row's loss above its least, as R's deviance() is.

    For a Cox model it is −2 times the log partial likelihood.
    """
    rmse: float | None = None
    auc: float | None = None
    auc_exact: bool | None = None
    brier: float | None = None
    calibration: Calibration | None = None
    events: int | None = None
    concordance: float | None = None
    concordance_exact: bool | None = None
    fit: RowsReport
    history: tuple[Progress, ...] = ()
