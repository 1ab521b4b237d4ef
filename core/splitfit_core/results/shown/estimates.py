"""A model's coefficients as one list of named rows, for a table, a page or a plot."""

from msgspec import Struct

from splitfit_core.results.model import ModelResult, Term

INTERCEPT = "(intercept)"


class Estimate(Struct, frozen=True):
    name: str
    value: float
    standard_error: float | None = None
    statistic: float | None = None
    p: float | None = None
    interval: tuple[float, float] | None = None
    intercept: bool = False
    """Or an ordinal model's threshold."""


def estimates_of(model: ModelResult) -> list[Estimate]:
    """Class by class. With inference, only those that it estimated."""
    if model.inference is not None:
        return [
            *(_inferred(term, term.column is None) for term in model.inference.terms),
            *(_inferred(term, intercept=True) for term in model.inference.thresholds),
        ]
    estimates = []
    classes = model.coding.classes if model.classes else [None]
    for of_class, equation in zip(classes, model.equations, strict=True):
        if model.has_intercept:
            estimates.append(Estimate(_name(of_class, None), equation.intercept, intercept=True))
        estimates += [
            Estimate(_name(of_class, column), value)
            for column, value in equation.coefficients.items()
        ]
    thresholds = (model.thresholds or {}).items()
    return estimates + [Estimate(name, value, intercept=True) for name, value in thresholds]


def _inferred(term: Term, intercept: bool) -> Estimate:
    numbers = term.estimate, term.standard_error, term.statistic, term.p, term.interval
    return Estimate(_name(term.of_class, term.column), *numbers, intercept=intercept)


def _name(of_class: str | None, column: str | None) -> str:
    name = INTERCEPT if column is None else column
    return name if of_class is None else f"{of_class}: {name}"
