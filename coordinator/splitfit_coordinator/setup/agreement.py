"""The coordinator's half of set-up: one coding from every site's description."""

from collections.abc import Iterable, Mapping, Sequence

from msgspec.structs import replace

from splitfit_coordinator.setup import cells, design, events, ordered_classes, shares
from splitfit_coordinator.setup.numbered_columns import common_range
from splitfit_core.columns import coding, spellings
from splitfit_core.columns.coding import Coding, Description, Feature, folded, in_order, quoted
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.public_columns import PublicColumns
from splitfit_core.job.shares import HINT
from splitfit_core.job.spec import FitSpec
from splitfit_core.text import nearest

_BySite = Mapping[str, tuple[str, ...]]
_OPPOSITES = [
    *[("0", "1"), ("no", "yes"), ("No", "Yes"), ("NO", "YES"), ("N", "Y")],
    *[("false", "true"), ("False", "True"), ("FALSE", "TRUE")],
]


def agree(
    spec: FitSpec, descriptions: Mapping[str, Description], *, withholding: bool = False
) -> Coding:
    """The result does not depend on the order in which the sites answered.

    If the job goes on `withholding` what is rare, a feature may have no level that is named.
    """
    return design.with_terms(spec, _agreed(spec, descriptions, withholding))


def _agreed(spec: FitSpec, descriptions: Mapping[str, Description], withholding: bool) -> Coding:
    sites = sorted(descriptions)
    numbered = common_range(spec, descriptions)
    listed = [name for name in spec.features if name not in spec.drop]
    levels: dict[str, dict[str, tuple[str, ...]]] = {name: {} for name in listed}
    spelled = _common_names(spec, [descriptions[site] for site in sites])
    for site in sites:
        for feature in descriptions[site].features:
            levels.setdefault(spelled[feature.name], {})[site] = feature.levels
    _refuse_absent_columns(levels, sites)
    declared = (spelled.get(n, n) for site in sites for n in descriptions[site].categorical)
    spec = replace(spec, categorical=(*spec.categorical, *declared))
    unnamed = {(spelled[name], site) for site in sites for name in descriptions[site].unnamed}
    features = tuple(_feature(name, held, spec, unnamed) for name, held in levels.items())
    counted = withholding and bool(cells.limit_of(descriptions))
    features = design.shaped(spec, features, counted=counted)
    nameless = [each.name for each in features if each.levels == (coding.NO_BASELINE,)]
    if nameless and not counted:
        curves = spec.by and spec.event
        instead = "give --by a column with fewer levels" if curves else "leave it out with --drop"
        raise InputError(
            f'no site\'s policy lets it name a level of column "{nameless[0]}", whose values are '
            f'rare or like IDs; {instead}, or have a site list it in "categories".'
        )
    if not spec.intercept and spec.formula is None:
        features = coding.spanning_a_constant(features)
    _refuse_collisions(features)
    for feature in features:
        _refuse_merging(feature.name, [feature.levels], descriptions)
    if spec.event:
        return Coding(features, *events.agreed(spec, descriptions), numbered=numbered)
    if LOSSES[spec.loss].target in ("real", "count"):
        return Coding(features, numbered=numbered)
    if shares.agreed(spec, descriptions):
        return Coding(features, numbered=numbered, shares=True)
    classes: _BySite = {site: descriptions[site].classes for site in sites}
    _refuse_merging(spec.target, classes.values(), descriptions)
    withheld = any(description.withholds for description in descriptions.values())
    if LOSSES[spec.loss].ordered:
        # Under --classes the pooled counts judge those that the sites could not name.
        too_few = withheld and spec.classes and len(_union(classes)) < 2
        named = _union(classes) if too_few else _classes(classes, spec, withheld)
        ordered = ordered_classes.from_the_lowest(spec, named, withheld)
        return Coding(features, classes=ordered, numbered=numbered)
    if LOSSES[spec.loss].target == "classes":
        return Coding(features, classes=_classes(classes, spec, withheld), numbered=numbered)
    if counted:
        classes = _with_opposite(classes)
    return Coding(features, *_sides(classes, spec, withheld), numbered=numbered)


def check_public_columns(spec: FitSpec, descriptions: Mapping[str, Description]) -> None:
    """Under differential privacy each site works the coding out for itself."""
    if all(described.revision >= 1 for described in descriptions.values()):
        return
    if PublicColumns(spec).coding != PublicColumns(spec, revision=0).coding:
        refuse_first_release(descriptions, "give each of the levels in --bounds its own column")


def refuse_first_release(sites: Mapping[str, Description], cannot: str) -> None:
    if old := sorted(site for site, described in sites.items() if described.revision < 1):
        raise InputError(f"the splitfit at {_sites(old)} is too old to {cannot}; upgrade it.")


def _refuse_merging(
    name: str, lists: Iterable[Sequence[str]], descriptions: Mapping[str, Description]
) -> None:
    if spellings.twinned(lists):
        refuse_first_release(descriptions, f'keep the codes of column "{name}" apart')


def _common_names(spec: FitSpec, descriptions: list[Description]) -> dict[str, str]:
    """The first spelling of each name, unless some site has two columns that differ only so."""
    lists = [spec.features, *([each.name for each in site.features] for site in descriptions)]
    return spellings.first_spellings(lists, folded, keep_twins=True)


def _common_levels(name: str, held: _BySite, spec: FitSpec) -> _BySite:
    agreed = spellings.common_levels(list(held.values()), keep_twins=name in spec.categorical)
    return dict(zip(held, agreed, strict=True))


def _refuse_absent_columns(levels: Mapping[str, _BySite], sites: list[str]) -> None:
    partial = {name: held for name, held in levels.items() if len(held) < len(sites)}
    for name, held in partial.items():
        lacking = [site for site in sites if site not in held]
        theirs = [other for other in partial if lacking[0] in partial[other]]
        advice = "list the columns that all sites have with --features."
        if near := nearest(name, theirs, any_case=True):
            advice = f'if "{near}" there is the same column, rename it.'
        present = f" is at {_sites(held)} but" if held else " is"
        raise InputError(f'column "{name}"{present} not at {_sites(lacking)}; {advice}')


def _feature(name: str, held: _BySite, spec: FitSpec, unnamed: set[tuple[str, str]]) -> Feature:
    as_text = [site for site in held if held[site] or (name, site) in unnamed]
    if not as_text:
        return Feature(name)
    if as_numbers := sorted(held.keys() - as_text):
        raise InputError(
            f'column "{name}" is numbers at {_sites(as_numbers)} but text at {_sites(as_text)}; '
            "write it one way, or name it in --categorical if all its values are levels."
        )
    held = _common_levels(name, held, spec)
    levels = _union(held)
    if not levels:
        return Feature(name, (coding.NO_BASELINE,))
    if len(levels) > coding.MOST_LEVELS:
        raise InputError(
            f'column "{name}" has {len(levels):,} levels over all sites, and at most '
            f"{coding.MOST_LEVELS:,} are allowed; leave it out with --drop."
        )
    if name not in spec.categorical:
        if len(levels) > coding.MOST_LEVELS_UNASKED:
            raise InputError(
                f'column "{name}" has {len(levels):,} different values over all sites, like IDs '
                "or free text; leave it out with --drop, or name it in --categorical."
            )
        _refuse_near_spellings(name, held)
    return Feature(name, levels)


def _refuse_near_spellings(name: str, held: _BySite) -> None:
    """Those that are likelier one level than two, but are not surely so."""
    site_of = {level: site for site in reversed(list(held)) for level in held[site]}
    first: dict[str, str] = {}
    for level in in_order(site_of):
        # A wrong code page changes just the accents: Plzeň at one site is Plzeò at another.
        bare = folded(level).rstrip(".")
        outline = bare.encode("ascii", errors="replace").decode()
        other = first.setdefault(outline if 2 * outline.count("?") < len(bare) else bare, level)
        apart = not any(level in levels and other in levels for levels in held.values())
        stray_point = other != level and folded(other).rstrip(".") == bare
        if stray_point or apart:
            advice = "spell them alike" if stray_point else "give the right --encoding"
            raise InputError(
                f'column "{name}" has "{other}" at site "{site_of[other]}" and "{level}" at site '
                f'"{site_of[level]}"; {advice}, or name the column in --categorical if they are '
                "different levels."
            )


def _refuse_collisions(features: Iterable[Feature]) -> None:
    sources: dict[str, str] = {}
    for feature in features:
        for column in feature.columns:
            if sources.setdefault(column, feature.name) != feature.name:
                raise InputError(
                    f'columns "{sources[column]}" and "{feature.name}" both give a coefficient '
                    f'named "{column}"; rename one of them.'
                )


def _with_opposite(held: _BySite) -> _BySite:
    """Events may be too few at each site to be named. The pooled counts then judge this guess."""
    named = set(_union(held))
    pair = next((pair for pair in _OPPOSITES if named and named < set(pair)), None)
    return held if pair is None else {site: own and pair for site, own in held.items()}


def _classes(held: _BySite, spec: FitSpec, withheld: bool) -> tuple[str, ...]:
    held = _common_levels(spec.target, held, spec)
    classes = _union(held)
    target = f'the target "{spec.target}"'
    if len(classes) < 2 and withheld:
        raise InputError(
            f"{target} has fewer than two classes that are common enough for a site's policy to "
            f'let it name them, by the rules "min_level_rows" and "categories"; the {spec.loss} '
            "loss needs two."
        )
    held = {site: named for site, named in held.items() if named}
    if len(classes) == 1:
        raise InputError(
            f"{target} has only one class, {quoted(classes)}, in the complete rows of "
            f"{_sites(held)}; the {spec.loss} loss needs two. If gaps left few rows complete, "
            "`splitfit describe` counts each column's values."
        )
    if spec.target not in spec.categorical:
        _refuse_near_spellings(spec.target, held)
        as_numbers = [site for site in held if all(map(coding.is_number, held[site]))]
        if as_numbers and (as_text := [site for site in held if site not in as_numbers]):
            raise InputError(
                f"{target} is numbers at {_sites(as_numbers)} but text at {_sites(as_text)}; "
                "write it one way, or name it in --categorical and give --positive."
            )
    return classes


def _sides(held: _BySite, spec: FitSpec, withheld: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The classes that are y = 1, and those that are y = 0."""
    classes, target = _classes(held, spec, withheld), f'the target "{spec.target}"'
    if not spec.positive:
        if len(classes) > 2:
            raise InputError(
                f"{target} has {len(classes)} classes ({quoted(classes)}) at {_sites(held)}, but "
                f"the {spec.loss} loss needs two; list those that count as 1 with --positive, "
                "or use --loss multinomial." + f" {HINT}" * any(map(shares.is_mixed, classes))
            )
        return classes[1:], classes[:1]

    class_of = spellings.matched(spec.positive, classes)
    named = spellings.common_numbers([spec.positive])
    positive = in_order(class_of.get(value, named[value]) for value in spec.positive)
    unknown = [value for value in positive if value not in classes]
    # A class that the analyst names is coded even if it is too rare for any site to name.
    if unknown and (not withheld or len(unknown) == len(positive)):
        raise InputError(
            f"--positive names {quoted(unknown)}, which no complete row of {_sites(held)} has"
            + ', or too few for the rule "min_level_rows"' * withheld
            + f"; the classes of {target} are {quoted(classes)}."
        )
    if set(positive) >= set(classes):
        raise InputError(f"--positive lists every class of {target}, which leaves only one class.")
    return positive, in_order(set(classes) - set(positive))


def _union(held: _BySite) -> tuple[str, ...]:
    return in_order(level for levels in held.values() for level in levels)


def _sites(names: Iterable[str]) -> str:
    listed = list(names)
    return f"{'site' if len(listed) == 1 else 'sites'} {quoted(listed, most=4)}"
