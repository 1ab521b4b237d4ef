"""Small cells in a formula's terms. A plain column may be withheld, but these refuse the job."""

from itertools import compress

import numpy as np
from msgspec.structs import replace

from splitfit_coordinator.setup import cells, design
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns import formulas
from splitfit_core.columns.coding import NO_BASELINE, Coding
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec


def cleared(spec: FitSpec, coding: Coding, sums: Arrays) -> tuple[Coding, tuple[str, ...]]:
    """As `cells.cleared`. The counts of the interactions' cells follow those of the levels."""
    if coding.crossings:
        coding, sums = _judged(spec, coding, sums)
    coding, warnings = cells.cleared(spec, coding, sums)
    design.references(spec, coding.features)
    needed = formulas.indispensable(coding, spec.formula)
    for name in (each.name for each in coding.features if each.levels == (NO_BASELINE,)):
        if name in needed:
            raise _refusal(f'the formula needs "{name}", whose values are rare or like IDs')
    return coding, warnings


def _judged(spec: FitSpec, coding: Coding, sums: Arrays) -> tuple[Coding, Arrays]:
    """Without the intervals that no row is in, as R drops them."""
    assert coding.clearance is not None
    limit, variables = coding.clearance.limit, formulas.computed(spec.formula)

    def refuse_small(label: str, counts: Array) -> None:
        if ((counts > 0) & (counts < limit)).any():
            raise _refusal(f'the term "{label}" sets under {limit} rows apart')

    needed, crossed = formulas.indispensable(coding, spec.formula), formulas.interactions(coding)
    for name in compress(coding.number_columns, cells.is_rare(sums["spreads"], limit)):
        if name in needed:
            refuse_small(name, np.ones(1))
    factors = [each for each in coding.features if each.levels]
    sizes = [*(len(each.levels) for each in factors), *(size for _, size in crossed)]
    counts = np.split(sums["level_rows"], np.cumsum(sizes, dtype=np.intp))
    features, level_rows = dict(coding.by_name), [np.zeros(0)]
    for factor, rows, merged in zip(factors, counts, sums["merged_rows"], strict=False):
        if (variable := variables.get(factor.name)) and not formulas.source_of(variable):
            refuse_small(factor.name, np.append(rows, merged))
            features[factor.name] = replace(factor, levels=tuple(compress(factor.levels, rows)))
            rows = rows[rows > 0]
        level_rows.append(rows)
    for (crossing, _), rows in zip(crossed, counts[len(factors) :], strict=False):
        refuse_small(":".join(crossing.features), rows)
    coding = replace(coding, features=tuple(features.values()))
    return coding, {**sums, "level_rows": np.concatenate(level_rows)}


def _refusal(reason: str) -> InputError:
    return InputError(
        f'a site\'s policy refuses, by the rule "min_level_rows": {reason}; use wider groups, or '
        "take the term out."
    )
