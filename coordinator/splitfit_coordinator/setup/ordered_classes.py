"""Set-up for an ordinal target: its classes from the lowest, and their shares of the weight."""

from collections.abc import Sequence

from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns import spellings
from splitfit_core.columns.coding import Coding, is_number, quoted
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Field, fixed512


def from_the_lowest(spec: FitSpec, named: Sequence[str], withheld: bool) -> tuple[str, ...]:
    """`named` are those that the sites named, sorted. A policy may have `withheld` others."""
    target = f'the target "{spec.target}"'
    if not spec.classes:
        if not all(map(is_number, named)) or spellings.twinned([named]):
            raise InputError(
                f"the classes of {target} ({quoted(named)}) have no order of their own; list "
                "them all from the lowest, as in --classes low,mid,high."
            )
        return tuple(named)
    class_of, spelled = (
        spellings.matched(spec.classes, named),
        spellings.common_numbers([spec.classes]),
    )
    listed = tuple(class_of.get(name, spelled[name]) for name in spec.classes)
    if unlisted := [name for name in named if name not in listed]:
        raise InputError(f"{target} also has {quoted(unlisted)}; list every class in --classes.")
    if twice := [name for at, name in enumerate(listed) if name in listed[:at]]:
        raise InputError(f"--classes lists {quoted(twice[:1])} twice, in two spellings.")
    # A class that is too rare for any one site to name may be common in the pool.
    if not withheld:
        _refuse_empty(spec, [name for name in listed if name not in named])
    return listed


def refuse_rare(spec: FitSpec, coding: Coding, rows: Array, limit: int) -> None:
    """`rows` counts each class, and then the rows of none.

    Such rows cannot join the first class, as a multinomial target's do: that would break the order.
    Nor can they join a neighbour, or be left out: they would be the difference of two fits.
    """
    if not LOSSES[spec.loss].ordered:
        return
    *counts, unnamed = rows
    if rare := [name for name, count in zip(coding.classes, counts, strict=True) if count < limit]:
        reason = f'under {limit} rows, if any, have {quoted(rare)} in "{spec.target}"'
    elif unnamed:
        reason = f'"{spec.target}" has a class other than {quoted(coding.classes)}'
        reason += " that no site may name"
    else:
        return
    raise InputError(
        f'a site\'s policy refuses, by the rule "min_level_rows": {reason}. List just the classes '
        f"that occur in --classes. Each needs {limit} rows over all sites, so a rarer one must be "
        "merged with a neighbour in the files."
    )


def fields(spec: FitSpec, coding: Coding) -> list[Field]:
    return [fixed512("class_weights", len(coding.classes))] if LOSSES[spec.loss].ordered else []


def class_weights(spec: FitSpec, coding: Coding, sums: Arrays) -> tuple[float, ...]:
    """Empty for any other loss."""
    if "class_weights" not in sums:
        return ()
    weights = dict(zip(coding.classes, sums["class_weights"].tolist(), strict=True))
    _refuse_empty(spec, [name for name, weight in weights.items() if weight <= 0])
    return tuple(weights.values())


def _refuse_empty(spec: FitSpec, empty: Sequence[str]) -> None:
    if empty:
        raise InputError(
            f'no row that the fit can use has {quoted(empty)} in the target "{spec.target}"; '
            "list only the other classes in --classes."
        )
