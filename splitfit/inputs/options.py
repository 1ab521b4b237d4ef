"""A fit's options, as both the command line and Python name them, and the spec that they make."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, get_origin

from splitfit.inputs import bounds_file
from splitfit.inputs.converting import converted, names_of, plain
from splitfit.inputs.language import parsed
from splitfit_core.columns.numbered import LABEL
from splitfit_core.errors import InputError
from splitfit_core.job import options as parts
from splitfit_core.job.declaration import flag, options_of
from splitfit_core.job.methods import SELECTABLE
from splitfit_core.job.privacy import Privacy
from splitfit_core.job.public_columns import PublicColumns
from splitfit_core.job.spec import FitSpec

_DECLARED = options_of(parts.Options)


def spec_of(target: str | None, options: Mapping[str, object]) -> FitSpec:
    """Options that are left out, or None, take their defaults."""
    chosen = plain(options)
    if "formula" in chosen and target == LABEL:  # Python's default.
        target = None
    chosen = parsed(chosen, target)
    if formula := chosen.get("formula"):
        target = formula.target if target is None else target
        chosen["intercept"] = formula.intercept and chosen.get("intercept", True)
        chosen["offset"] = chosen.get("offset") or formula.offset
    if chosen.get("cluster"):
        chosen["sandwich"] = True
    for name, value in chosen.items():
        if get_origin(_DECLARED[name].takes) is Sequence:
            chosen[name] = names_of(value)
    groups = chosen.pop("groups", {}).items()
    privacy = _privacy(chosen)
    built = {
        "target": LABEL if target is None else target,
        "reference": _references(chosen.pop("reference", {})),
        "method": _method(chosen, private=privacy is not None),
        "groups": [parts.Group(name, names_of(columns)) for name, columns in groups],
        "norm": _norm(chosen.pop("p", _DECLARED["p"].default)),
        "limits": _limits(chosen),
        "path": _path(chosen),
        "privacy": privacy,
    }
    spec = converted(chosen | built, FitSpec)
    if privacy is not None:
        PublicColumns(spec)
    return spec


def _method(chosen: dict[str, Any], private: bool) -> str:
    split, method = chosen.pop("split", "rows"), chosen.pop("method", None)
    _DECLARED["split"].check(split)
    if method not in (None, *SELECTABLE):
        raise InputError(f'there is no method "{method}"; choose from {", ".join(SELECTABLE)}.')
    if split == "columns" and (private or method):
        raise InputError("--split columns has its own method, and no --epsilon.")
    if private and method:
        raise InputError("--epsilon has its own method, and cannot go with --method.")
    for asked, own, wanted in (
        ("--random-intercept", "mixed", chosen.get("random_intercept")),
        ("--baseline shared", "shared-baseline", chosen.get("baseline") == "shared"),
    ):
        if wanted and (method or private or split == "columns" or chosen.get("fleet")):
            others = "--method, --epsilon, --fleet or --split columns"
            raise InputError(f"{asked} has its own method, and no {others}.")
        if wanted:
            return own
    if chosen.get("fleet"):
        if method or split == "columns":
            raise InputError("--fleet has its own method, and no --method or --split columns.")
        return "private" if private else "fleet"
    return method or ("private" if private else "sharing" if split == "columns" else "admm")


def _references(levels: object) -> list[parts.Reference]:
    if not isinstance(levels, Mapping) or any(len(names_of(v)) != 1 for v in levels.values()):
        raise InputError('reference takes a level for each column, as in {"sex": "M"}.')
    return [parts.Reference(str(name), *names_of(level)) for name, level in levels.items()]


def _norm(p: float) -> float:
    _DECLARED["p"].check(p)
    return 0.0 if p == math.inf else p


def _take(chosen: dict[str, Any], part: type) -> dict[str, Any]:
    return {name: chosen.pop(name) for name in options_of(part) if name in chosen}


def _limits(chosen: dict[str, Any]) -> list[parts.Limit]:
    found = [parts.Limit(lower=0.0)] * bool(chosen.pop("nonnegative", False))
    for end in ("lower", "upper"):
        limits = chosen.pop(end, {})
        for column, limit in (limits if isinstance(limits, Mapping) else {"": limits}).items():
            found.append(parts.Limit(column, **{end: float(limit)}))
    return found


def _path(chosen: dict[str, Any]) -> parts.Path | None:
    wanted, cv = chosen.pop("path", False), chosen.pop("cv", None)
    grid = _take(chosen, parts.Path)
    if not wanted and cv is None:
        if grid:
            raise InputError(f"{flag(min(grid))} needs --path or --cv.")
        return None
    # Whatever is not a count of folds becomes 1, which `Path` refuses with the right advice.
    folds = 0 if cv in (None, "sites") else (str(cv).isdecimal() and int(cv)) or 1
    if "vary" in grid:
        grid["vary"] = grid["vary"].replace("-", "_")
    return parts.Path(**grid, folds=folds, by_site=cv == "sites")


def _privacy(chosen: dict[str, Any]) -> Privacy | None:
    terms = _take(chosen, Privacy)
    if "epsilon" not in terms:
        if terms:
            raise InputError(f"{flag(min(terms))} needs --epsilon; without it no noise is added.")
        return None
    if (bounds := terms.get("bounds")) is None:
        raise InputError("--epsilon needs --bounds, because ranges from the data would leak.")
    terms["bounds"] = bounds_file.read(bounds)
    terms |= {name: float(terms[name]) for name in ("epsilon", "honest") if name in terms}
    return Privacy(**({"delta": _DECLARED["delta"].default} | terms))
