"""A model term by term, as a paper prints it: ratios, reference levels and joint tests."""

import math
import sys
from collections.abc import Iterator
from typing import Any, Literal

from msgspec import Struct

from splitfit_core.columns import terms
from splitfit_core.language import spelling
from splitfit_core.results.model import OVERALL, Inference, JointTest, ModelResult, Term
from splitfit_core.results.shown.estimates import INTERCEPT

RATIOS = {
    "logistic": "odds ratio",
    "ordinal": "odds ratio",
    "multinomial": "relative risk ratio",
    "poisson": "rate ratio",
    "negative-binomial": "rate ratio",
    "gamma": "ratio of means",
    "tweedie": "ratio of means",
    "cox": "hazard ratio",
}
"""What the exponential of a coefficient is, for the losses under which it means something."""

OfATerm = Literal["coefficient", "reference", "aliased", "not estimated", "joint test"]
Kind = Literal[
    OfATerm, "intercept", "threshold", "likelihood ratio", "proportional hazards", "summary"
]


class Row(Struct, frozen=True, kw_only=True):
    term: str
    column: str | None = None
    of_class: str | None = None
    kind: Kind
    estimate: float | None = None
    standard_error: float | None = None
    low: float | None = None
    high: float | None = None
    measure: str | None = None
    """What the ratio is."""
    ratio: float | None = None
    ratio_low: float | None = None
    ratio_high: float | None = None
    test: str | None = None
    statistic: float | None = None
    df: int | None = None
    """How many coefficients a joint test has."""
    residual_df: int | None = None
    """Of t and F."""
    p: float | None = None


def rows_of(model: ModelResult) -> list[Row]:
    return [*_Table(model).rows(), *_of_the_whole(model)]


def _of_the_whole(model: ModelResult) -> Iterator[Row]:
    """What a paper reports beside the terms of a Cox model, or of one with a random intercept."""
    if (found := model.inference) is None:
        return
    if found.likelihood_ratio is not None:
        yield _joint(found.likelihood_ratio, found, "likelihood ratio")
    yield from (_joint(each, found, "proportional hazards") for each in found.proportional_hazards)
    random, sd = f"(1 | {spelling.name(model.options.random_intercept)})", found.random_sd
    for term, name, value in (
        (OVERALL, "events", found.events),
        (OVERALL, "concordance", found.concordance),
        (random, "variance", None if sd is None else sd**2),
        (random, "SD", sd),
        (random, "intraclass correlation", found.intraclass_correlation),
        (random, "groups", found.groups),
        ("(residual)", "SD", found.residual_sd),
    ):
        if value is not None:
            yield Row(term=term, column=name, kind="summary", estimate=float(value))


class _Table:
    def __init__(self, model: ModelResult) -> None:
        self._model, self._inference = model, model.inference
        self._measure = RATIOS.get(model.loss)
        self._classes = model.coding.classes[1:] if model.classes else (None,)
        inferred = model.inference.terms if model.inference else ()
        self._inferred = {(each.of_class, each.column): each for each in inferred}
        self._aliased = set(model.inference.aliased if model.inference else ())

    def rows(self) -> Iterator[Row]:
        model, inference = self._model, self._inference
        if model.has_intercept:
            for of_class in self._classes:
                yield self._row(INTERCEPT, None, of_class, "intercept")
        tests = {test.term: test for test in inference.joint_tests} if inference else {}
        for term in self._terms():
            if inference and term.label in tests:
                yield _joint(tests[term.label], inference)
            for of_class in self._classes:
                yield from self._of_term(term, of_class)
        errors = {each.column: each for each in inference.thresholds} if inference else {}
        for name, value in (model.thresholds or {}).items():
            found = self._numbers(errors[name]) if name in errors else {"estimate": value}
            yield Row(term="(threshold)", column=name, kind="threshold", **found)

    def _terms(self) -> Iterator[terms.Term]:
        coding = self._model.coding
        if coding.numbered is None:
            return (term for term, _ in coding.terms())
        # Of millions of columns, the file lists only those that are not zero.
        listed = {name for equation in self._model.equations for name in equation.coefficients}
        return map(terms.IdentityTerm, sorted(listed, key=int))

    def _of_term(self, term: terms.Term, of_class: str | None) -> Iterator[Row]:
        kind: Kind = "coefficient"
        if isinstance(term, terms.IndicatorTerm) and not term.has_baseline:
            # Each level then has an intercept of its own, which is compared with nothing.
            kind = "intercept"
        elif isinstance(term, terms.IndicatorTerm) and not term.names:
            # One level is left, as of sex among men, and it is the reference of nothing.
            yield Row(term=term.label, column=term.label, of_class=of_class, kind="not estimated")
        elif isinstance(term, terms.IndicatorTerm):
            level = self._model.coding.by_name[term.column].levels[0]
            yield Row(
                term=term.label,
                column=f"{term.column}={level}",
                of_class=of_class,
                kind="reference",
                estimate=0.0,
                measure=self._measure,
                ratio=1.0 if self._measure else None,
            )
        for column in term.names:
            yield self._row(term.label, column, of_class, kind)

    def _row(self, term: str, column: str | None, of_class: str | None, kind: Kind) -> Row:
        numbers: dict[str, Any]
        if self._inference is None:
            numbers = {"estimate": self._contrast(column, of_class)}
        elif found := self._inferred.get((of_class, column)):
            numbers = self._numbers(found)
        else:
            numbers, kind = {}, "aliased" if column in self._aliased else "not estimated"
        if kind == "coefficient" and self._measure:
            ends = {f"ratio_{end}": _exp(numbers[end]) for end in ("low", "high") if end in numbers}
            numbers |= {"measure": self._measure, "ratio": _exp(numbers["estimate"]), **ends}
        return Row(term=term, column=column, of_class=of_class, kind=kind, **numbers)

    def _contrast(self, column: str | None, of_class: str | None) -> float:
        """A penalty gives the first class an equation too, and a ratio is against that class."""
        model = self._model

        def value(name: str | None) -> float:
            of = model if model.classes is None or name is None else model.classes[name]
            return of.intercept if column is None else of.coefficients.get(column, 0.0)

        # Taking away −0.0 turns the −0.0 that soft thresholding leaves into 0.0.
        return value(of_class) - (-0.0 if of_class is None else value(model.coding.classes[0]))

    def _numbers(self, term: Term) -> dict[str, Any]:
        assert self._inference is not None
        return {
            "estimate": term.estimate,
            "standard_error": term.standard_error,
            "low": term.interval[0],
            "high": term.interval[1],
            "test": self._inference.statistic,
            "statistic": term.statistic,
            "residual_df": _residual_df(self._inference),
            "p": term.p,
        }


def _joint(test: JointTest, inference: Inference, kind: Kind = "joint test") -> Row:
    return Row(
        term=test.term,
        kind=kind,
        test="F" if inference.statistic == "t" else "chi-squared",
        statistic=test.statistic,
        df=test.degrees_of_freedom,
        residual_df=_residual_df(inference),
        p=test.p,
    )


def _residual_df(inference: Inference) -> int | None:
    return inference.degrees_of_freedom if inference.statistic == "t" else None


def _exp(value: float) -> float:
    return math.exp(value) if value < math.log(sys.float_info.max) else math.inf
