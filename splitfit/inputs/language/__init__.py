"""From the text of a formula or a filter to its tree. Only an analyst's side parses text."""

from collections.abc import Mapping
from typing import Any

from splitfit.inputs.converting import names_of
from splitfit_core.errors import InputError
from splitfit_core.job.declaration import flag
from splitfit_core.language.expression import Expression
from splitfit_core.language.formula import Formula
from splitfit_core.libraries import is_installed, needs_full


def parsed(options: Mapping[str, Any], target: str | None = None) -> dict[str, Any]:
    """The same options, with trees in place of text."""
    found = dict(options)
    if found.get("formula") is not None:
        found["formula"], implied = _formula_and_options(found["formula"], target or "")
        for name, value in implied.items():
            if _contradicts(name, found.get(name), value):
                said = ",".join(names_of(value))
                raise InputError(
                    f"the formula implies {flag(name)} {said}; leave out {flag(name)}."
                )
        found |= implied
    if found.get("where") is not None:
        found["where"] = parse_filter(found["where"])
    return found


def _contradicts(name: str, given: object, implied: object) -> bool:
    # The command line passes its default loss on, so that cannot be told from none.
    if given in (None, "", (), []) or (name, given) == ("loss", "squared"):
        return False
    return names_of(given) != names_of(implied)


def parse_formula(text: str, target: str = "") -> Formula:
    """`target` is the response of a formula that has no left side."""
    return _formula_and_options(text, target)[0]


def _formula_and_options(text: str, target: str) -> tuple[Formula, dict[str, Any]]:
    _prepare("--formula", text)
    from splitfit.inputs.language.formulas import formula_of

    return formula_of(text, target)


def parse_filter(text: str) -> Expression:
    _prepare("--where", text)
    from splitfit.inputs.language.expressions import filter_of

    return filter_of(text)


def _prepare(option: str, text: object) -> None:
    if not isinstance(text, str):
        raise InputError(f"{option} takes text, and not a {type(text).__name__}.")
    if not is_installed("lark"):
        raise needs_full(option)
