"""What --formula, --reference and --site-effects make of the agreed features."""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from splitfit_core.columns import formulas
from splitfit_core.columns.coding import NO_BASELINE, Coding, Feature, folded, quoted
from splitfit_core.columns.spellings import matched
from splitfit_core.columns.terms import crossings_of
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_core.text import nearest


def shaped(spec: FitSpec, agreed: Iterable[Feature], *, counted: bool) -> tuple[Feature, ...]:
    """With their bases, and their levels in order. If cells will be `counted`, that prunes them."""
    variables, features = formulas.computed(spec.formula), {}
    for feature in agreed:
        if variable := variables.get(feature.name):
            feature = replace(feature, basis=formulas.basis_of(variable))
            # A site need not name such a level, and may have too few rows of it to do so.
            public = formulas.public_levels(variable)
            if levels := tuple(each for each in public if counted or each in feature.levels):
                feature = replace(feature, levels=levels)
        features[feature.name] = feature
    for name, level in references(spec, features.values()).items():
        others = (each for each in features[name].levels if each != level)
        features[name] = replace(features[name], levels=(level, *others))
    return tuple(features.values())


def references(spec: FitSpec, features: Iterable[Feature]) -> dict[str, str]:
    """By feature. A column's name stands for the factors that the formula makes of it too."""
    listed, variables, chosen = list(features), formulas.computed(spec.formula), {}
    for reference in spec.reference:
        column, wanted = reference.column, reference.level
        named = [each for each in listed if folded(each.name) == folded(column)]
        named = [each for each in named if each.name == column] or named
        made = (each for each in listed if each.name in variables)
        made = (each for each in made if variables[each.name].of.column == column)
        factors = [each for each in named if each.levels] or [each for each in made if each.levels]
        if not factors:
            raise InputError(f'--reference names "{column}", {_no_factor(spec, column, listed)}')
        for factor in factors:
            levels = [level for level in factor.levels if level != NO_BASELINE]
            if (level := matched([wanted], levels).get(wanted)) is None:
                raise InputError(
                    f'--reference names the level "{wanted}" of "{factor.name}", which no row of '
                    "the fit has, or too few for a site's policy"
                    + (f"; its levels are {quoted(levels, most=20)}." if levels else ".")
                )
            chosen[factor.name] = level
    return chosen


def with_terms(spec: FitSpec, coding: Coding) -> Coding:
    if spec.formula is None:
        return coding
    others = {*formulas.computed(spec.formula), *spec.roles, *[formulas.SITE] * spec.site_effects}
    dot = [name for name in coding.by_name if name not in others]
    terms = formulas.term_names(spec.formula, dot, site_effects=spec.site_effects)
    if not terms and not spec.intercept:
        raise InputError("the formula has no term and no intercept, so there is nothing to fit.")
    factors = {each.name for each in coding.features if each.levels}
    coding = replace(coding, crossings=crossings_of(terms, factors, intercept=spec.intercept))
    formulas.check_size(coding)
    seen = set[str]()
    for column in coding.columns:
        if column in seen:
            raise InputError(f'two terms give a coefficient named "{column}"; rename a column.')
        seen.add(column)
    return coding


def warnings(spec: FitSpec, coding: Coding) -> Iterator[str]:
    used = {*coding.by_name, *spec.roles, *spec.drop}
    used.update(filter(None, map(formulas.source_of, formulas.computed(spec.formula).values())))
    if spec.formula and (idle := [name for name in spec.categorical if name not in used]):
        yield f"--categorical did nothing for {quoted(idle)}, which no term has as it is."
    if spec.site_effects:
        yield (
            "A site effect shows that site's mean of the target, given the other terms, to "
            "whoever sees this model."
        )


def _no_factor(spec: FitSpec, column: str, features: list[Feature]) -> str:
    names = [each.name for each in features]
    if column == spec.target:
        return "which is the target; list the classes that count as 1 with --positive."
    if folded(column) in map(folded, names):
        return "which holds numbers; name it in --categorical, or write factor() in the formula."
    near = nearest(column, names, any_case=True)
    return "which is no factor of the model" + (f'; did you mean "{near}"?' if near else ".")
