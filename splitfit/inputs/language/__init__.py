"""From the text of a formula or a filter to its tree. Only an analyst's side parses text."""

from collections.abc import Mapping
from typing import Any

from splitfit_core.errors import InputError
from splitfit_core.language.expression import Expression
from splitfit_core.language.formula import Formula
from splitfit_core.libraries import is_installed, needs_full


def parsed(options: Mapping[str, Any], target: str | None = None) -> dict[str, Any]:
    """The same options, with trees in place of text."""
    found = dict(options)
    if found.get("formula") is not None:
        found["formula"] = parse_formula(found["formula"], target or "")
    if found.get("where") is not None:
        found["where"] = parse_filter(found["where"])
    return found


def parse_formula(text: str, target: str = "") -> Formula:
    """`target` is the response of a formula that has no left side."""
    _prepare("--formula", text)
    from splitfit.inputs.language.formulas import formula_of

    return formula_of(text, target)


def parse_filter(text: str) -> Expression:
    _prepare("--where", text)
    from splitfit.inputs.language.expressions import filter_of

    return filter_of(text)


def _prepare(flag: str, text: object) -> None:
    if not isinstance(text, str):
        raise InputError(f"{flag} takes text, and not a {type(text).__name__}.")
    if not is_installed("lark"):
        raise needs_full(flag)
