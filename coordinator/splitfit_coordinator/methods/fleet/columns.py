"""A fleet's columns are those that most of its devices have. No odd device can fail the job."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from statistics import median_high

from msgspec.structs import replace

from splitfit_coordinator.setup.agreement import agree
from splitfit_core.columns.coding import Coding, Description, folded, quoted
from splitfit_core.errors import InputError
from splitfit_core.fleet.sweeps import FEWEST_DEVICES
from splitfit_core.job.spec import FitSpec

Described = Sequence[tuple[Description, int]]
"""Each distinct description, and how many devices gave it."""

MOST_PARAMETERS = 512
"""A pull is then 2 MB, and the set-up's products are 8 MB."""

_ODD_SHARE = 0.05
"""A value that one device names, or no more than this share, may be set aside to reach a coding."""


def agreed(spec: FitSpec, described: Described) -> tuple[Coding, tuple[str, ...]]:
    """The coding, and warnings of what was set aside."""
    sparse = _most(described, lambda each: each.numbered is not None)
    described = [pair for pair in described if (pair[0].numbered is not None) == sparse]
    described, notes = _with_usual_columns(described)
    try:
        return _coding(spec, described), notes
    except InputError:
        for simpler, what in _simplified(described):
            with suppress(InputError):
                note = f"A few devices have {what} that fit no others', and those were set aside."
                return _coding(spec, simpler), (*notes, note)
        raise


def cell_limit(described: Described) -> int:
    """The median of the devices' limits. A stricter device judges by its own counts."""
    return median_high(each.min_level_rows for each, count in described for _ in range(count))


def could_miss_a_class(coding: Coding, described: Described, coverage: float) -> bool:
    """Whether so few devices have some class that a sweep might well close without them."""
    sides = [{name} for name in coding.classes] or [{*coding.negative}, {*coding.positive}]
    missed = min((1 - coverage) * sum(count for _, count in described), FEWEST_DEVICES)
    holders = (sum(n for each, n in described if side.intersection(each.classes)) for side in sides)
    return any(0 < count <= missed for count in holders)


def by_name(described: Described) -> dict[str, Description]:
    """As if they were sites, for messages. The commonest comes first."""
    ordered = sorted(described, key=lambda pair: (-pair[1], repr(pair[0])))
    digits = len(str(len(ordered)))
    return {
        f"kind {number:0{digits}} of device, {count} in all": each
        for number, (each, count) in enumerate(ordered, 1)
    }


def _coding(spec: FitSpec, described: Described) -> Coding:
    coding = agree(spec, by_name(described), withholding=True)
    if (size := (len(coding.classes) or 1) * (coding.width + 1)) > MOST_PARAMETERS:
        raise InputError(
            f"a fleet fits up to {MOST_PARAMETERS} parameters, since each device sends a Hessian, "
            f"and this model has {size:,}; choose columns with --features or --drop."
        )
    return coding


def _most(described: Described, holds: Callable[[Description], bool]) -> bool:
    return sum(count if holds(each) else -count for each, count in described) > 0


def _with_usual_columns(described: Described) -> tuple[Described, tuple[str, ...]]:
    """A device that lacks one of them will excuse itself when it is asked for a sum."""
    devices = sum(count for _, count in described)
    having, as_text = Counter[str](), Counter[str]()
    spelled: dict[str, str] = {}
    for each, count in described:
        spelled |= {folded(feature.name): feature.name for feature in each.features}
        having.update(dict.fromkeys((folded(feature.name) for feature in each.features), count))
        as_text.update(dict.fromkeys(_text_columns(each), count))
    usual = {name for name, count in having.items() if 2 * count > devices}
    text = {name for name in usual if 2 * as_text[name] > having[name]}

    conforming = []
    for each, count in described:
        features = tuple(feature for feature in each.features if folded(feature.name) in usual)
        names = {folded(feature.name) for feature in features}
        if names == usual and _text_columns(each) & usual == text:
            unnamed, categorical = (
                tuple(name for name in listed if folded(name) not in having.keys() - usual)
                for listed in (each.unnamed, each.categorical)
            )
            trimmed = replace(each, features=features, unnamed=unnamed, categorical=categorical)
            conforming.append((trimmed, count))
    if not conforming:
        raise InputError(
            "no device has all the columns that most devices have; list some with --features."
        )
    rare = [spelled[name] for name in sorted(having.keys() - usual)]
    note = f"Columns that half of the devices or more lack are not in the model: {quoted(rare)}."
    return conforming, (note,) * bool(rare)


def _text_columns(description: Description) -> set[str]:
    named = (feature.name for feature in description.features if feature.levels)
    return set(map(folded, (*named, *description.unnamed)))


def _simplified(described: Described) -> Iterator[tuple[Described, str]]:
    few = max(1, int(_ODD_SHARE * sum(count for _, count in described)))
    yield _without_odd_classes(described, few), "values of the target"
    yield _without_odd_levels(described, few), "levels or numbered columns"
    yield _without_odd_levels(_without_odd_classes(described, few), few), "classes and levels"


def _common(
    described: Described, few: int, of: Callable[[Description], Iterable[object]]
) -> set[object]:
    devices = Counter[object]()
    for each, count in described:
        devices.update(dict.fromkeys(of(each), count))
    return {value for value, count in devices.items() if count > few}


def _without_odd_classes(described: Described, few: int) -> Described:
    common = _common(described, few, lambda each: (*each.classes, each.shares))
    usual = [pair for pair in described if common >= {*pair[0].classes, pair[0].shares}]
    return usual or described


def _without_odd_levels(described: Described, few: int) -> Described:
    def values(each: Description) -> Iterator[object]:
        yield from ((folded(one.name), level) for one in each.features for level in one.levels)
        yield each.numbered is not None and each.numbered.last >= MOST_PARAMETERS

    common = _common(described, few, values)
    return [pair for pair in described if common.issuperset(values(pair[0]))] or described
