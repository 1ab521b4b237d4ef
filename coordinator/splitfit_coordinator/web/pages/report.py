"""A model as one HTML page that needs no other file and runs no script."""

import base64
import hashlib

from markupsafe import Markup
from msgspec import Struct

from splitfit_coordinator.web.pages import curves
from splitfit_coordinator.web.pages.forest import forest_of
from splitfit_coordinator.web.pages.rendering import render, static
from splitfit_coordinator.web.pages.summary import summarise
from splitfit_coordinator.web.pages.survival import plot_of
from splitfit_core.job.declaration import flag
from splitfit_core.job.options import Group, Limit, Reference
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.training import Training
from splitfit_core.results.model import ModelResult
from splitfit_core.results.network import NetworkResult
from splitfit_core.results.shown import wording
from splitfit_core.results.shown.learning_curve import LearningCurve
from splitfit_core.results.survival import Survival
from splitfit_core.text import costs_by_column


def report_of(model: ModelResult) -> str:
    return _standalone(
        "report.html",
        model=model,
        summary=summarise(model),
        forest=forest_of(model),
        formula=wording.formula_of(model.options),
        hazards=wording.of_hazards(model),
        hazards_note=wording.HAZARDS_NOTE,
        target=list(wording.of_target(model)) if model.options.event else [],
        inference=list(wording.of_inference(model)),
        convergence=curves.convergence(model.history),
        path=curves.path(model.path, model.coding.classes if model.classes else ())
        if model.path
        else [],
        options=_chosen_options(model.options),
        left_out_by=costs_by_column(model.fit.left_out_by, model.fit.left_out_withheld),
    )


def network_report_of(network: NetworkResult) -> str:
    curve = LearningCurve(network.history, network.held_out)
    return _standalone(
        "network_report.html",
        network=network,
        summary=summarise(network),
        learning=curves.learning(curve, network.fit.best_round),
        options=[
            *_chosen_options(network.options),
            *_changed(network.options.training or Training(), Training()),
        ],
    )


def survival_report_of(result: Survival) -> str:
    return _standalone("survival_report.html", result=result, plot=plot_of(result))


def _standalone(template: str, **values: object) -> str:
    stylesheet = static("style.css")
    digest = base64.b64encode(hashlib.sha256(stylesheet.encode()).digest()).decode()
    return render(template, stylesheet=Markup(stylesheet), stylesheet_hash=digest, **values)


def _chosen_options(spec: FitSpec) -> list[tuple[str, str]]:
    """Those that differ from their defaults. Some have places of their own on the page."""
    elsewhere = "path", "privacy", "training", "formula", "where", "event"
    return _changed(spec, FitSpec(target=""), *elsewhere)


def _changed(options: Struct, defaults: Struct, *skipped: str) -> list[tuple[str, str]]:
    return [
        (flag(name).removeprefix("--"), _worded(value))
        for name in options.__struct_fields__
        if (value := getattr(options, name)) != getattr(defaults, name) and name not in skipped
    ]


def _worded(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Group):
        return f"{value.name} ({_worded(value.columns)})"
    if isinstance(value, Reference):
        return f"{value.column}={value.level}"
    if isinstance(value, Limit):
        parts = value.lower, value.column or "all", value.upper
        return " ≤ ".join(_worded(part) for part in parts if part is not None)
    if isinstance(value, tuple):
        return ", ".join(map(_worded, value))
    return f"{value:g}" if isinstance(value, float) else str(value)
