"""Tests of nested models, as R's anova() makes them, from their files alone."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from msgspec import Struct
from msgspec.structs import replace

from splitfit.outputs.comparison import nesting, same_rows
from splitfit.outputs.comparison.candidate import Candidate
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError
from splitfit_core.job.declaration import flag
from splitfit_core.job.losses import LOSSES
from splitfit_core.libraries import require
from splitfit_core.results.model import ModelResult

_SHARED_OPTIONS = (
    *("loss", "power", "weights", "trials", "missing"),
    *("event", "entry", "baseline", "time_step"),
)
_ROUNDING = 1e-6
"""A deviance is this accurate, relative to its size."""
_FLAT = 1e-6
"""A variance that gains no more than this in deviance is 0."""


class Step(Struct, frozen=True, kw_only=True):
    """A model, and its test against the one before."""

    model: str
    formula: str
    rows: int
    residual_df: int
    deviance: float
    log_likelihood: float | None
    aic: float | None
    df: int | None = None
    change: float | None = None
    """The fall in deviance, or with a θ or a random intercept twice the rise in likelihood."""
    test: str | None = None
    statistic: float | None = None
    p: float | None = None


class Comparison(Struct, frozen=True):
    steps: list[Step]
    """The smallest model first."""
    warnings: list[str]


def compare(named: Sequence[tuple[str, ModelResult]]) -> Comparison:
    if len(named) < 2:
        raise InputError("compare needs two models or more.")
    require("comparing models", "scipy")
    for name, model in named:
        if why := _unfit(model):
            raise InputError(f'cannot compare "{name}": {why}.')
    random = any(model.options.random_intercept for _, model in named)
    models = sorted((Candidate(*pair, random) for pair in named), key=lambda each: each.parameters)
    for small, large in pairwise(models):
        _check_same_question(small, large)
        _check_random_terms(small, large)
        if {*small.model.coding.all_classes} == {*large.model.coding.all_classes}:
            _check_same_classes(small, large)
        # Knots and levels depend on the rows, but no refit would mend this.
        nesting.check_columns(small, large)
    if restricted := [each.name for each in models if each.inference.reml]:
        raise InputError(
            "a restricted likelihood cannot be compared with that of other fixed terms, or with "
            f"an ordinary one; refit {quoted(restricted)} with --no-reml (reml=False in Python)."
        )
    same_rows.check(models)
    for small, large in pairwise(models):
        _check_same_classes(small, large)
        nesting.check_terms(small, large)
    tested = (_tested(small, large, models[-1]) for small, large in pairwise(models))
    return Comparison([_step(models[0]), *tested], list(_warnings(models)))


def _unfit(model: ModelResult) -> str | None:
    spec, fleet = model.options, model.fit.fleet
    if model.privacy is not None:
        return "it is private, and so has no deviance; refit it without --epsilon"
    if not spec.plain:
        return (
            "it has a penalty or a constraint, under which the test does not hold; refit it "
            "without, or choose among such models with --cv"
        )
    if model.loss not in LOSSES or not LOSSES[model.loss].likelihood:
        return f"the {model.loss} loss is no likelihood; score such models with `splitfit evaluate`"
    if model.inference is None:
        why = "".join(f' Its last warning is "{each}"' for each in model.fit.warnings[-1:])
        return f"it has no deviance, which only a fit with standard errors has.{why}".rstrip(".")
    if fleet is not None and fleet.stale and not LOSSES[model.loss].quadratic:
        return "it rests on stale pulls, so its deviance is not exact; refit it with --coverage 1"
    return None


def _check_same_question(first: Candidate, second: Candidate) -> None:
    both = f'"{first.name}" and "{second.name}"'
    ours, theirs = first.model.options, second.model.options
    if ours.target != theirs.target:
        targets = quoted([ours.target, theirs.target])
        raise InputError(f"{both} have different targets ({targets}); refit one with the other's.")
    differing = [name for name in _SHARED_OPTIONS if getattr(ours, name) != getattr(theirs, name)]
    for name in differing + ["offset"] * (first.offsets != second.offsets):
        values = " and ".join(
            f'"{value}"' if (value := getattr(spec, name)) else "none" for spec in (ours, theirs)
        )
        raise InputError(f"{both} differ in {flag(name)} ({values}); refit one with the other's.")
    if set(ours.strata) != set(theirs.strata):
        raise InputError(
            f"{both} differ in --strata, and so compare other rows at each event; refit one with "
            "the other's."
        )


def _check_random_terms(small: Candidate, large: Candidate) -> None:
    own = small.model.options.random_intercept
    if own and own != large.model.options.random_intercept:
        raise InputError(
            f'the models are not nested: "{small.name}" has a random intercept for "{own}", and '
            f'"{large.name}" has not. Refit it with one, or weigh the two by their AIC.'
        )


def _check_same_classes(first: Candidate, second: Candidate) -> None:
    if first.classes != second.classes and first.model.options.event:
        raise InputError(
            f'"{first.name}" and "{second.name}" count different values as the event; refit one '
            "with the other's --positive."
        )
    if first.classes != second.classes:
        raise InputError(
            f'"{first.name}" and "{second.name}" divide or order the target\'s classes '
            "differently; refit one with the other's --positive or --classes."
        )


def _step(each: Candidate) -> Step:
    inference = each.inference
    return Step(
        model=each.name,
        formula=each.formula,
        rows=each.model.fit.rows,
        residual_df=inference.degrees_of_freedom,
        deviance=each.misfit if each.beside_random else inference.deviance,
        log_likelihood=inference.log_likelihood,
        aic=inference.aic,
    )


def _tested(small: Candidate, large: Candidate, largest: Candidate) -> Step:
    from scipy import special

    both = f'"{small.name}" and "{large.name}"'
    if not (df := large.parameters - small.parameters):
        raise InputError(f"{both} are the same model, so there is nothing to test.")
    change = small.misfit - large.misfit
    if change < -_ROUNDING * abs(small.misfit):
        raise InputError(
            f'"{large.name}" fits worse than "{small.name}", which it contains. Either a site\'s '
            "data changed between the fits or a policy withheld a column; see their warnings, "
            "and refit both."
        )
    step = replace(_step(large), df=df, change=(change := max(change, 0.0)))
    if large.model.options.random_intercept != small.model.options.random_intercept:
        # A variance of 0 is at the edge of its range, and half of its estimates land there.
        fewer = special.chdtrc(df - 1, change) if df > 1 else float(change <= _FLAT)
        p = (fewer + special.chdtrc(df, change)) / 2
        return replace(step, test="chi-bar-squared", statistic=change, p=p)
    if largest.dispersion is None:
        return replace(step, test="chi-squared", statistic=change, p=special.chdtrc(df, change))
    ratio, freedom = change / df / largest.dispersion, largest.inference.degrees_of_freedom
    return replace(step, test="F", statistic=ratio, p=special.fdtrc(df, freedom, ratio))


def _warnings(models: Sequence[Candidate]) -> Iterator[str]:
    if any(each.inference.sandwich for each in models):
        yield (
            "This test assumes independent rows and the model's own variance, whatever "
            "--sandwich or --cluster said. A fit's joint tests use its robust covariance."
        )
