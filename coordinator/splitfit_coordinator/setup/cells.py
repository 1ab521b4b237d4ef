"""Set-up under a policy: which cells have too few rows in the pool, and the job without them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from splitfit_coordinator.setup import ordered_classes
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.clearance import Clearance, few_rows_count
from splitfit_core.columns.coding import NO_BASELINE, Coding, Description, Feature, in_order, quoted
from splitfit_core.columns.formulas import joint_cells
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Field, Layout, fixed512

_RULE = 'a site\'s rule "min_level_rows"'
_NAMING = (
    'A site names a level only if it has "min_level_rows" rows of it by itself, and none of a '
    'column that is over "max_levels", or looks like IDs and is not in "categories".'
)
# Two usual values pass for one, which withholds their column, once in 2¹⁵ pairs.
_TESTS = 16
# Past this, noise in place of the moments would cost more than a round does.
_MOST_COLUMNS_AT_ONCE = 20_000


def limit_of(descriptions: Mapping[str, Description]) -> int:
    """The strictest site's, or 0 if the counts cannot or need not be pooled."""
    sites = descriptions.values()
    limit = max(site.min_level_rows for site in sites)
    needed = limit > 1 or any(site.unnamed for site in sites)
    return limit if needed and all(site.revision >= 1 for site in sites) else 0


def counts_field(name: str, *shape: int) -> Field:
    return Field(name, shape, words=1, exponent=0)


def spreads_field(name: str, columns: int, tests: int = _TESTS) -> Field:
    return counts_field(name, columns, 1 + 2 * tests)


def is_rare(spreads: Array, limit: int) -> NDArray[np.bool_]:
    """For each column, whether some rows differ from the pool's usual value, but too few."""
    parted = np.minimum(spreads[:, 1::2], spreads[:, 2::2]).max(axis=1)
    apart = np.maximum(spreads[:, 0], parted)
    return np.asarray((apart > 0) & (apart < limit))


def query(spec: FitSpec, following: Query, descriptions: Mapping[str, Description]) -> Query:
    """It asks for the `following` sums too. They are noise if any site is "waiting"."""
    coding = following.coding
    categories = [feature for feature in coding.features if feature.levels]
    ruled = any(site.min_level_rows > 1 and not site.rare_columns for site in descriptions.values())
    # A sparse column's usual value is 0 unless it is mostly full, and there may be millions.
    tests = _TESTS if coding.width < 100_000 else 1
    fields = (
        spreads_field("spreads", coding.numbers * ruled, tests),
        spreads_field("role_spreads", len(_roles(spec))),
        counts_field(
            "level_rows", sum(len(each.levels) for each in categories) + joint_cells(coding)
        ),
        counts_field("merged_rows", len(categories)),
        counts_field("class_rows", len(coding.all_classes) + 1),
        fixed512("rough_weights", 2),
        counts_field("waiting"),
        *(following.reply.fields if coding.width <= _MOST_COLUMNS_AT_ONCE else ()),
    )
    if spec.missing == "mean":
        # Any filling shows which rows the fit will use.
        coding = coding.filled([0.0] * len(coding.number_columns))
    coding = replace(coding, clearance=Clearance(limit_of(descriptions)))
    return Query("cells", coding, {}, Layout(fields))


def cleared(spec: FitSpec, coding: Coding, sums: Arrays) -> tuple[Coding, tuple[str, ...]]:
    """The coding without what is rare, and the warnings. `warnings` has those on whole columns."""
    assert coding.clearance is not None
    limit = coding.clearance.limit
    _refuse_rare_roles(spec, sums, limit)
    counts, merged = iter(sums["level_rows"]), iter(sums["merged_rows"])
    features, notes = [], []
    for feature in coding.features:
        if feature.levels:
            rows = [int(next(counts)) for _ in feature.levels]
            feature, note = _common_levels(feature, rows, int(next(merged)), limit)
            notes += note
        features.append(feature)
    coding, clearance, note = _common_classes(spec, coding, sums["class_rows"], limit)
    coding = replace(coding, features=tuple(features))
    columns = np.array(coding.number_places(), int)[np.flatnonzero(is_rare(sums["spreads"], limit))]
    clearance = replace(clearance, columns=tuple(columns.tolist()))
    return replace(coding, clearance=clearance), (*notes, *note)


def warnings(coding: Coding, withheld: Sequence[int], merged: bool) -> Iterator[str]:
    """`withheld` are places in the design. Some site may have `merged` rows on its own counts."""
    pooled = coding.clearance.columns if coding.clearance else ()
    local = sorted(set(withheld).difference(pooled))
    for places, where in ((pooled, ""), (local, " at that site")):
        if places:
            names = quoted(coding.columns_at(np.array(places, np.intp)))
            yield _withheld(names, where)
    if merged:
        yield (
            f"By {_RULE}, some rows with a level or class that is rare at that site are coded as "
            "a common one."
        )


def nameless(name: str) -> str:
    return (
        f'Withheld: column "{name}", whose values are rare or like IDs. The rules '
        '"min_level_rows", "max_levels" and "categories" say which levels a site may name.'
    )


def _withheld(names: str, where: str = "") -> str:
    return f"Withheld by {_RULE}, as too few rows{where} differ from the rest: {names}."


def _roles(spec: FitSpec) -> dict[str, str]:
    roles = {"target": spec.target, "weights": spec.weights, "offset": spec.offset}
    roles |= {"entry": spec.entry} if spec.entry else {}
    return roles | ({"trials": spec.trials, "share of": spec.target} if spec.trials else {})


def _refuse_rare_roles(spec: FitSpec, sums: Arrays, limit: int) -> None:
    roles = _roles(spec)
    for (role, name), rare in zip(roles.items(), is_rare(sums["role_spreads"], limit), strict=True):
        if rare:
            raise refusal(f'under {limit} rows differ from the rest in the {role} "{name}"')
    if few_rows_count(sums["rough_weights"], limit):
        raise refusal(
            f'under {limit} rows have nearly all of the weights "{spec.weights or spec.trials}"'
        )


def _common_levels(
    feature: Feature, rows: list[int], merged: int, limit: int
) -> tuple[Feature, list[str]]:
    """`merged` rows have a level that no site named, and are among the first true level's."""
    counts = {level: count for level, count in zip(feature.levels, rows, strict=True) if level}
    common = [level for level, count in counts.items() if count >= limit]
    if not common:
        return replace(feature, levels=(NO_BASELINE,)), [nameless(feature.name)]
    if not merged and len(common) == len(counts):
        return feature, []
    # These rows are not rare in the pool, so the cause is what each site may name.
    many = merged >= limit and len(common) == len(counts)
    unnamed = f'{merged:,} rows with a level of "{feature.name}" that no site may name'
    if len(common) == 1 and feature.has_baseline:
        note = _withheld(quoted([feature.name]))
        if many:
            note = f"Withheld: a column with one common level, and {unnamed}. {_NAMING}"
        return replace(feature, levels=(NO_BASELINE,)), [note]
    coded = f"are coded as {quoted(common[:1])}."
    note = f'Rows with a level of "{feature.name}" that {_RULE} withholds {coded}'
    levels = (*[NO_BASELINE] * (not feature.has_baseline), *common)
    return replace(feature, levels=levels), [f"{unnamed} {coded} {_NAMING}" if many else note]


def _common_classes(
    spec: FitSpec, coding: Coding, rows: Array, limit: int
) -> tuple[Coding, Clearance, list[str]]:
    """A rare class that --positive names must look just as an absent one does."""
    if not coding.all_classes or spec.event:
        return coding, Clearance(limit), []
    ordered_classes.refuse_rare(spec, coding, rows, limit)
    *counts, unnamed = rows
    rare = {name: n for name, n in zip(coding.all_classes, counts, strict=True) if n < limit}
    common = tuple(name for name in coding.all_classes if name not in rare)
    sides = [{*coding.negative}, {*coding.positive}] if coding.positive else []
    if len(common) < 2 or not all(side.intersection(common) for side in sides):
        raise refusal(f'the target "{spec.target}" needs two classes of {limit} rows or more')
    notes = []
    if named := [name for name in coding.positive if name in rare]:
        notes.append(f"--positive names {quoted(named)}, which under {limit} rows have, if any.")
    others = unnamed + sum(rare.values())
    # Enough of them are a cell of their own, which is rightly negative.
    apart = bool(coding.positive) and others >= limit
    first = in_order(common)[0]
    if others:
        notes.append(
            f'Rows with a class of "{spec.target}" that {_RULE} withholds count as '
            f"{'negative' if apart else quoted([first])}."
        )
    if coding.classes:
        return replace(coding, classes=common), Clearance(limit), notes
    place = coding.all_classes.index
    clearance = Clearance(limit, (), tuple(map(place, named)), 0 if apart else place(first))
    return coding, clearance, notes


def refusal(reason: str, rule: str = "min_level_rows") -> InputError:
    return InputError(f'a site\'s policy refuses, by the rule "{rule}": {reason}.')
