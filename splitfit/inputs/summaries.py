"""The specs of the jobs that fit nothing, from options as the command line and Python name them."""

from collections.abc import Mapping
from typing import Any

from splitfit.inputs.converting import converted, names_of, plain
from splitfit.inputs.language import parsed
from splitfit_core.errors import InputError
from splitfit_core.job.methods import OF_A_SCORED_MODEL
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.evaluation import ScoredModel
from splitfit_core.results.model import ModelResult

_LISTS = ("features", "drop", "categorical", "positive")


def of_summary(options: Mapping[str, object]) -> FitSpec:
    chosen = _tidied(options)
    if by := chosen.get("by"):
        if not isinstance(by, str):
            raise InputError(f"by takes one column's name, and not a {type(by).__name__}.")
        if by in chosen.get("drop", ()):
            raise InputError(f'"{by}" is both in --by and in --drop.')
        chosen["categorical"] = tuple(dict.fromkeys([*chosen.get("categorical", ()), by]))
        if chosen.get("features"):
            chosen["features"] = tuple(dict.fromkeys([*chosen["features"], by]))
    return converted({"method": "describe", "target": "", **chosen}, FitSpec)


def of_covariance(options: Mapping[str, object]) -> FitSpec:
    return converted({"method": "covariance", "target": "", **_tidied(options)}, FitSpec)


def of_survival(options: Mapping[str, object]) -> FitSpec:
    return converted({"method": "survival", "target": "", **_tidied(options)}, FitSpec)


def of_evaluation(model: ModelResult, options: Mapping[str, object]) -> FitSpec:
    """The fit's own filter is not kept: a model is validated on other rows."""
    own = {name: getattr(model.options, name) for name in OF_A_SCORED_MODEL}
    scored = ScoredModel(model.coding, tuple(model.equations), model.theta).to_text()
    return converted({"method": "evaluate", "scored": scored, **own, **_tidied(options)}, FitSpec)


def doubts_about(model: ModelResult, spec: FitSpec) -> list[str]:
    """Warnings for whoever scores it."""
    doubts = []
    if model.fit.stopped_short:
        doubts.append(f'The model\'s fit stopped short, with status "{model.fit.status}".')
    if model.options.where is not None and spec.where is None:
        doubts.append(
            f"The model was fitted where {model.options.where}, and is scored on all rows; give "
            "--where to choose some."
        )
    if model.options.random_intercept:
        doubts.append(
            "The model is scored at a random intercept of zero, as for a typical group, and so "
            "its deviance is not that of its fit."
        )
    if model.options.baseline == "shared":
        doubts.append(
            "Rows are compared within each site, at their exact times. The shared baseline is not "
            "scored, nor are any site effects."
        )
    return doubts


def _tidied(options: Mapping[str, object]) -> dict[str, Any]:
    chosen = parsed(plain(options))
    return {name: names_of(value) if name in _LISTS else value for name, value in chosen.items()}
