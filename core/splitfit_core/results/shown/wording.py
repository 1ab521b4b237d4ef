"""A model's table and its facts in words, which the terminal and the report share."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import get_args

from msgspec import Struct

from splitfit_core.columns.coding import is_number, quoted
from splitfit_core.job.spec import FitSpec
from splitfit_core.language import spelling
from splitfit_core.results.model import Inference, ModelResult
from splitfit_core.results.shown.model_table import RATIOS, OfATerm, Row, rows_of

MOST_COLUMNS_SHOWN = 200

HAZARDS_NOTE = (
    "Each is the score test that a term's log hazard ratio has no trend in time. A small p "
    "suggests that it has one, so that its ratio is only an average over the follow-up."
)
_CORRELATION_SCALES = {"logistic": ", on the latent scale", "poisson": ", on the log scale"}


class Line(Struct, frozen=True):
    name: str
    value: str = ""
    interval: str = ""
    p: str = ""
    test: str = ""
    indented: bool = False
    row: Row | None = None
    """None for a heading."""


class WordedTable(Struct, frozen=True):
    measure: str
    lines: list[Line]
    notes: list[str]


def table_of(model: ModelResult) -> WordedTable | None:
    """None if it would only repeat the coefficients, or be too long to read."""
    if model.coding.width > MOST_COLUMNS_SHOWN:
        return None
    rows = [row for row in rows_of(model) if row.kind in get_args(OfATerm)]
    if not any(row.measure or row.kind in ("reference", "joint test") for row in rows):
        return None
    by_term = groupby(rows, lambda row: row.term)
    lines = [line for term, own in by_term for line in _lines(term, list(own))]
    return WordedTable(RATIOS.get(model.loss, "coefficient"), lines, list(_notes(model)))


def _lines(term: str, rows: list[Row]) -> Iterator[Line]:
    if indented := len(rows) > 1:
        first = rows[0]
        tested = first.kind == "joint test"
        yield Line(term, p=_p_value(first.p), test=_test(first)) if tested else Line(term)
    for row in rows:
        if row.column is None:
            continue
        name = row.column.removeprefix(f"{term}=") if indented else row.column
        if row.of_class is not None:
            name = row.of_class if name == term else f"{row.of_class}: {name}"
        yield Line(name, *_estimate(row), _p_value(row.p), indented=indented, row=row)


def _estimate(row: Row) -> tuple[str, str]:
    if row.kind != "coefficient":
        return row.kind, ""
    value, low, high = drawn(row)
    assert value is not None
    decimals = None
    if row.measure and 0.1 <= value < 100:
        # A column in small units has a ratio so near 1 that two decimals would hide it.
        reach = abs(value - 1) if low is None or high is None else high - low
        decimals = min(1 - math.floor(math.log10(reach)), 9) if 0 < reach < 0.1 else 2
    ends = [_rounded(end, decimals) for end in (low, high) if end is not None]
    return _rounded(value, decimals), " to ".join(ends)


def drawn(row: Row) -> tuple[float | None, float | None, float | None]:
    """The ratio if there is one, or else the coefficient, and the ends of its interval."""
    if row.measure:
        return row.ratio, row.ratio_low, row.ratio_high
    return row.estimate, row.low, row.high


def _rounded(value: float, decimals: int | None) -> str:
    if decimals is not None and 0.05 <= value < 100:
        return f"{value:.{decimals}f}"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:#.3g}".rstrip(".")


def _p_value(p: float | None) -> str:
    if p is None:
        return ""
    return "<0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def _test(row: Row) -> str:
    if row.statistic is None:
        return "none: its covariance is singular"
    freedom = f"{row.df} and {row.residual_df}" if row.residual_df else row.df
    return f"{row.test} {row.statistic:.2f} on {freedom} df"


def _notes(model: ModelResult) -> Iterator[str]:
    coding = model.coding
    if model.classes:
        yield f"Each class is compared with {quoted(coding.classes[:1])}."
    if model.thresholds:
        yield f"The odds are of a higher class, in the order {quoted(coding.classes)}."
    if model.options.random_intercept and model.loss in RATIOS:
        yield "The ratios are within a group: they compare rows that have one random intercept."
    if model.loss in RATIOS and any(len(each.features) > 1 for each in coding.crossings):
        yield (
            "An interaction's figure is a ratio of ratios. A variable's own ratio holds where "
            "those that it interacts with are 0, or at their reference levels."
        )
    if any(each.basis for each in coding.features):
        yield "A spline's or polynomial's columns mean little singly; judge the term as a whole."
    if model.inference is None and model.fit.status == "separable":
        yield "This fit has no intervals, as an estimate is infinite. Its figure means nothing."
    elif model.inference is None:
        yield "This fit has no intervals. A penalised, constrained or private fit never does."


def of_inference(model: ModelResult) -> Iterator[tuple[str, str]]:
    if (inference := model.inference) is None:
        if model.theta is not None:
            yield "theta", f"{model.theta:.6g}"
        return
    if model.options.event:
        yield from _of_cox(inference)
    elif model.options.random_intercept:
        yield from _of_random_intercept(model, inference)
    else:
        freedom = f"{inference.degrees_of_freedom} degrees of freedom"
        yield "deviance", f"{inference.deviance:.8g} on {freedom}"
        if inference.null_deviance is not None:
            yield "null deviance", f"{inference.null_deviance:.8g}"
    if inference.aic is not None:
        yield "AIC", f"{inference.aic:.8g}"
    if inference.dispersion is not None:
        yield "dispersion", f"{inference.dispersion:.6g}"
    if inference.theta is not None:
        error = inference.theta_standard_error
        yield "theta", f"{inference.theta:.6g}, std. error {error:.3g}" if error else "infinite"
    if inference.clusters:
        yield "clusters", f"{inference.clusters} (by {quoted([model.options.cluster])})"


def of_target(model: ModelResult) -> Iterator[tuple[str, str]]:
    spec, positive = model.options, model.coding.positive
    if spec.event:
        yield "event", f"{quoted([spec.event])} is {quoted(positive)}"
        own = "one for each site" + f" and level of {quoted(spec.strata)}" * bool(spec.strata)
        step = spec.time_step
        yield "baseline hazard", own if step is None else f"shared, in steps of {step:g}"
    elif positive:
        yield "positive class", quoted(positive)


def _of_cox(inference: Inference) -> Iterator[tuple[str, str]]:
    yield "events", str(inference.events)
    yield "log partial likelihood", f"{inference.log_likelihood:.8g}"
    if (test := inference.likelihood_ratio) is not None and test.statistic is not None:
        result = f"{test.statistic:.2f} on {test.degrees_of_freedom} df, p {_p_value(test.p)}"
        yield "likelihood-ratio test", f"chi-squared {result}"
    if inference.concordance is not None:
        share = inference.concordance
        yield "concordance", f"{share:.4f}" if inference.concordance_exact else f"about {share:.3f}"


def _of_random_intercept(model: ModelResult, inference: Inference) -> Iterator[tuple[str, str]]:
    column, sd = model.options.grouped_by, inference.random_sd or 0.0
    of = f"by {quoted([column])}, within sites" if column else "the sites"
    yield "groups", f"{inference.groups} ({of})"
    yield "random intercept", f"variance {sd**2:.6g}, SD {sd:.6g}"
    if (residual := inference.residual_sd) is not None:
        yield "residual", f"variance {residual**2:.6g}, SD {residual:.6g}"
    if (share := inference.intraclass_correlation) is not None:
        yield "intraclass correlation", f"{share:.4g}{_CORRELATION_SCALES.get(model.loss, '')}"
    yield "REML " * inference.reml + "log-likelihood", f"{inference.log_likelihood:.8g}"


def of_hazards(model: ModelResult) -> list[tuple[str, str, str, str]]:
    """The tests of proportional hazards: each one's term, χ², degrees of freedom and p."""
    return [
        (
            each.term,
            "none" if each.statistic is None else f"{each.statistic:.2f}",
            str(each.degrees_of_freedom),
            _p_value(each.p),
        )
        for each in (model.inference.proportional_hazards if model.inference else ())
    ]


def formula_of(spec: FitSpec, plain: str = "") -> str:
    """With the parts that became options put back. `plain` stands in for the job's own formula."""
    name, formula = spelling.name, spec.formula
    text = plain or str(formula or "")
    if not text:
        return ""
    if spec.event:
        time = str(formula.response) if formula else spec.target
        values = [each if is_number(each) else spelling.text(each) for each in spec.positive]
        test = f" %in% c({', '.join(values)})" if values else ""
        test = f" == {values[0]}" if len(values) == 1 else test
        parts = *map(name, filter(None, [spec.entry])), time, name(spec.event) + test
        text = f"Surv({', '.join(parts)}){text.removeprefix(time)}"
    if spec.strata:
        text += f" + strata({', '.join(map(name, spec.strata))})"
    return text + f" + (1 | {name(spec.random_intercept)})" * bool(spec.random_intercept)
