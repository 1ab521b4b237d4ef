"""A formula's variables as features, and its terms over them. Both sides work these out."""

import math
from collections.abc import Sequence
from itertools import pairwise

from splitfit_core.columns.bases import Basis
from splitfit_core.columns.coding import MOST_LEVELS, Coding, Feature
from splitfit_core.columns.terms import Crossing
from splitfit_core.errors import InputError
from splitfit_core.language.formula import Formula, Variable

SITE = "site"
"""The feature that --site-effects adds. Its levels are the sites' names."""

TRUTHS = ("FALSE", "TRUE")

NUMBER_CELLS = 5
"""In an interaction a number has cells too: any value, any but 0, and three for a flag."""

_MOST_CELLS = 200_000


def computed(formula: Formula | None) -> dict[str, Variable]:
    """By name, the variables on the right that are not just a file's column."""
    steps = formula.steps if formula else ()
    found = (step.variable for step in steps if step.variable and step.op == "variable")
    return {variable.name: variable for variable in found if variable.column is None}


def term_names(
    formula: Formula, dot: Sequence[str], *, site_effects: bool
) -> list[tuple[str, ...]]:
    """Site effects are as `+ site` would be."""
    terms = [tuple(variable.name for variable in term) for term in formula.terms(dot)]
    return sorted(dict.fromkeys([*terms, *[(SITE,)] * site_effects]), key=len)


def source_of(variable: Variable) -> str | None:
    """The column of which this is factor(), and so no more than --categorical would make."""
    return variable.of.column if variable.function == "factor" else None


def public_levels(variable: Variable) -> tuple[str, ...]:
    """Those that follow from the formula alone, in R's order and spelling."""
    if variable.function == "cut":
        return _intervals(variable)
    return TRUTHS if variable.of.is_logical and variable.function in ("", "factor") else ()


def basis_of(variable: Variable) -> Basis | None:
    """As far as the formula settles it."""
    if variable.function == "poly":
        return Basis("raw" if variable.raw else "poly", variable.degree)
    if variable.function != "ns":
        return None
    knots = variable.knots or ()
    return Basis("ns", variable.df or len(knots) + 1, knots, variable.boundary_knots or ())


def indispensable(coding: Coding, formula: Formula | None) -> set[str]:
    """The features that cannot be withheld: those that it computes, and those that it crosses."""
    made = (name for name, variable in computed(formula).items() if not source_of(variable))
    return {*made, *(name for each, _ in interactions(coding) for name in each.features)}


def interactions(coding: Coding) -> list[tuple[Crossing, int]]:
    """Each with its number of cells."""
    return [
        (each, math.prod(len(coding.by_name[n].levels) or NUMBER_CELLS for n in each.features))
        for each in coding.crossings
        if len(each.features) > 1
    ]


def joint_cells(coding: Coding) -> int:
    return sum(count for _, count in interactions(coding))


def check_size(coding: Coding) -> None:
    """Before any column is listed, as a product of a few factors may have billions."""

    def width(feature: Feature) -> int:
        return feature.basis.size if feature.basis else len(feature.levels) or 1

    widths = [math.prod(width(coding.by_name[n]) for n in c.features) for c in coding.crossings]
    if sum(widths) > 2 * MOST_LEVELS or joint_cells(coding) > _MOST_CELLS:
        raise InputError(
            "the formula's terms have too many columns or cells; cross fewer variables, or "
            "factors with fewer levels."
        )


def _intervals(cut: Variable) -> tuple[str, ...]:
    for digits in range(3, 18):
        ends = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in cut.breaks]
        if len(set(ends)) == len(ends):
            break
    if (ends[0], ends[-1]) == ("-Inf", "Inf"):
        ends[-1] = " Inf"  # R pads it to the other's width.
    labels = [f"({a},{b}]" if cut.right else f"[{a},{b})" for a, b in pairwise(ends)]
    if cut.include_lowest:
        closed = 0 if cut.right else -1
        labels[closed] = f"[{labels[closed][1:-1]}]"
    return tuple(labels)
