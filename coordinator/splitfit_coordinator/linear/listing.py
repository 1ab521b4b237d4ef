"""What a model says column by column, kept short where there are very many."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from splitfit_core.arrays import Array
from splitfit_core.columns.coding import NO_BASELINE, Coding, quoted
from splitfit_core.results.model import MOST_LISTED_WHOLE

_MOST_WARNED_SINGLY = 10


def named_coefficients(coding: Coding, values: Array, zeros: bool = True) -> dict[str, float]:
    whole = zeros and len(values) <= MOST_LISTED_WHOLE
    listed = np.arange(len(values)) if whole else np.flatnonzero(values)
    return dict(zip(coding.columns_at(listed), values[listed].tolist(), strict=True))


def without_withheld(coding: Coding, withheld: Sequence[int]) -> Coding:
    """As a model has it. A feature stays, with coefficients of 0, if any of its columns is left."""
    places = set(withheld)
    gone = {each.name for each in coding.features if each.levels == (NO_BASELINE,)}
    for term, at in coding.terms() if coding.features else ():
        if at.start < at.stop and places.issuperset(range(at.start, at.stop)):
            gone.update(term.features)
    features = tuple(each for each in coding.features if each.name not in gone)
    crossings = tuple(each for each in coding.crossings if gone.isdisjoint(each.features))
    return replace(coding, features=features, crossings=crossings, clearance=None)


def constant_warnings(coding: Coding, factors: Array, withheld: Sequence[int] = ()) -> list[str]:
    constant = np.setdiff1d(np.flatnonzero(factors == 0), np.array(withheld, np.intp))
    if len(constant) <= _MOST_WARNED_SINGLY:
        names = coding.columns_at(constant)
        return [f'Column "{name}" is constant, so its coefficient is 0.' for name in names]
    first = quoted(coding.columns_at(constant[:3]))
    return [f"{len(constant):,} columns are constant ({first}, ...), so their coefficients are 0."]
