"""A fit's options as one penalty on its standardised coefficients."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from splitfit_core.arrays import Array
from splitfit_core.columns.coding import Coding
from splitfit_core.columns.parameters import ParameterLayout
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.spec import FitSpec
from splitfit_core.penalties import Coupled, Coupling, Penalty
from splitfit_core.penalties.balls import L1Ball, L2Ball
from splitfit_core.penalties.custom import PENALTIES, CustomPenalty
from splitfit_core.penalties.elastic_net import ElasticNet
from splitfit_core.penalties.group_lasso import GroupLasso
from splitfit_core.penalties.lp_norm import LpNorm
from splitfit_core.penalties.max_norm import MaxNorm
from splitfit_core.penalties.simplex import Simplex
from splitfit_core.text import nearest

Indices = NDArray[np.intp]


def layout_of(spec: FitSpec, coding: Coding) -> ParameterLayout:
    unpenalised = _places(spec, coding, spec.unpenalized, "--unpenalized")
    if LOSSES[spec.loss].ordered:
        gaps = len(coding.classes) - 2
        return ParameterLayout(1, coding.width, tuple(unpenalised.tolist()), gaps)
    return ParameterLayout(len(coding.classes) or 1, coding.width, tuple(unpenalised.tolist()))


def penalty_of(spec: FitSpec, coding: Coding, weights: Array, factors: Array) -> Penalty:
    """`weights` turn a coefficient into what is penalised, `factors` into its own units."""
    layout = layout_of(spec, coding)
    lower, upper = limits(spec, coding)
    # A constant column's coefficient is 0, whatever the limits say.
    lower, upper = (
        np.divide(ends, factors, out=np.zeros_like(ends), where=factors > 0)
        for ends in (lower, upper)
    )
    scales, units = layout.spread(0.0, weights) * layout.penalised, layout.spread(0.0, factors)
    l1 = spec.l1 + (spec.lp if spec.p == 1 else 0.0)
    lower, upper = layout.spread(-np.inf, lower), layout.spread(np.inf, upper)
    net = ElasticNet(l1 * scales, spec.l2 * scales**2, lower, upper)

    tied = np.flatnonzero(scales * units)
    coupling: Coupling
    if spec.simplex:
        if not tied.size:
            raise InputError("--simplex needs a column that is neither constant nor unpenalised.")
        return Coupled(net, Simplex(), tied, units[tied])
    if not tied.size:
        return net
    if spec.penalty:
        coupling = CustomPenalty(PENALTIES[spec.penalty], spec.strength)
        coupling.check(len(tied))
    elif spec.group_lasso:
        numbers = layout.spread(-1, _groups(spec, coding))[tied]
        _, groups, sizes = np.unique(numbers, return_inverse=True, return_counts=True)
        coupling = GroupLasso(groups, spec.group_lasso * np.sqrt(sizes))
    elif spec.lp and spec.p > 1:
        coupling = MaxNorm(spec.lp) if spec.p == math.inf else LpNorm(spec.lp, spec.p)
    elif spec.ball is not None:
        coupling = L1Ball(spec.ball) if spec.p == 1 else L2Ball(spec.ball)
    else:
        return net
    return Coupled(net, coupling, tied, scales[tied])


def check_names(spec: FitSpec, coding: Coding) -> None:
    if spec.penalty and spec.penalty not in PENALTIES:
        raise InputError(f'no penalty "{spec.penalty}" has been added where the coordinator runs.')
    layout_of(spec, coding)
    if spec.limits:
        limits(spec, coding)
    if spec.groups:
        _groups(spec, coding)


def limits(spec: FitSpec, coding: Coding) -> tuple[Array, Array]:
    """In the columns' own units. A column's own limit replaces its category's, or that for all."""
    for_all = [limit for limit in spec.limits if not limit.column]
    least = max((limit.lower for limit in for_all if limit.lower is not None), default=-np.inf)
    most = min((limit.upper for limit in for_all if limit.upper is not None), default=np.inf)
    lower, upper = np.full(coding.width, least, float), np.full(coding.width, most, float)
    for_some = [limit for limit in spec.limits if limit.column]
    named = [(_places(spec, coding, [limit.column], "a limit"), limit) for limit in for_some]
    for at, limit in sorted(named, key=lambda pair: -len(pair[0])):
        if limit.lower is not None:
            lower[at] = limit.lower
        if limit.upper is not None:
            upper[at] = limit.upper
    if (crossed := np.flatnonzero(lower > upper)).size:
        raise InputError(f'--lower is above --upper for "{coding.columns[crossed[0]]}".')
    return lower, upper


def _groups(spec: FitSpec, coding: Coding) -> Array:
    """Each column's group: a named one, or else that of its term."""
    terms = coding.terms() if coding.features else ()
    sizes = [at.stop - at.start for _, at in terms] or np.ones(coding.width, int)
    numbers = np.repeat(np.arange(len(sizes), dtype=np.float64), sizes)
    for number, group in enumerate(spec.groups, len(sizes)):
        at = _places(spec, coding, group.columns, f'the group "{group.name}"')
        if (numbers[at] >= len(sizes)).any():
            raise InputError(f'the group "{group.name}" overlaps another; groups must not.')
        numbers[at] = number
    return numbers


def _product(label: str) -> frozenset[str]:
    """A label has R's spaces and order, whatever was typed."""
    return frozenset("".join(label.split()).split(":"))


def _places(spec: FitSpec, coding: Coding, names: Iterable[str], asker: str) -> Indices:
    """A name is a coded column, or a term with all its columns."""
    if not (wanted := list(names)):
        return np.zeros(0, np.intp)
    known = {column: [place] for place, column in enumerate(coding.columns)}
    for term, at in coding.terms() if coding.features else ():
        known.setdefault(term.label, list(range(at.start, at.stop)))
    if spec.formula is not None:
        spelled = {_product(name): name for name in known}
        wanted = [name if name in known else spelled.get(_product(name), name) for name in wanted]
    for name in wanted:
        if name not in known:
            near = nearest(name, list(known)[:10_000])
            hint = f'; did you mean "{near}"?' if near else "."
            raise InputError(f'the model has no column "{name}" for {asker}{hint}')
    return np.array([place for name in wanted for place in known[name]], np.intp)
