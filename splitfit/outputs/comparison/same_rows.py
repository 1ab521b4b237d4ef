"""Whether models used the same rows, with no new question to any site.

A model's rows are those of its sites that meet some conditions: its filter's, and that each
variable has a value. If one model's conditions include all that cost the other a row, its rows are
among the other's. Equal counts then prove the rows equal, unless a file changed between the fits.
"""

import math
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from splitfit.outputs.comparison.candidate import Candidate, bare
from splitfit_core.columns.coding import Feature, quoted
from splitfit_core.errors import InputError
from splitfit_core.language import spelling
from splitfit_core.language.expression import Expression, Node
from splitfit_core.language.variable import Variable

_FEWEST_FILTERED = 3
"""The default policy refuses a filter that removes fewer rows."""


@dataclass(frozen=True)
class _Conditions:
    """Each is a filter's text, in one spelling."""

    filtered: list[str]
    needed: list[str]
    costly: list[str]
    """Those of the needed that may have cost a row."""

    def imply(self, others: Sequence[str]) -> bool:
        return {*self.filtered, *self.needed}.issuperset(others)

    def are_within(self, other: "_Conditions") -> bool:
        return self.imply([*other.filtered, *other.costly])


def check(models: Sequence[Candidate]) -> None:
    _check_sites(models)
    conditions = {id(each): _conditions(each) for each in models}
    for first, second in combinations(models, 2):
        ours, theirs = conditions[id(first)], conditions[id(second)]
        if {*ours.filtered} == {*theirs.filtered} and _differ(_all_rows(first), _all_rows(second)):
            counts = f"{_all_rows(first):,} and {_all_rows(second):,}"
            raise _changed(first, second, f"the sites held {counts} rows")
        same_count = first.model.fit.rows == second.model.fit.rows
        if not (same_count and (ours.are_within(theirs) or theirs.are_within(ours))):
            raise _refusal(first, second, [(each, conditions[id(each)]) for each in models])
        if _differ(first.inference.null_deviance, second.inference.null_deviance):
            raise _changed(first, second, "their null deviances differ")


def _check_sites(models: Sequence[Candidate]) -> None:
    sites = [set(each.model.fit.site_names) for each in models]
    shared = set.intersection(*sites)
    for model, own in zip(models, sites, strict=True):
        if extra := sorted(own - shared):
            if model.model.fit.fleet:
                way = "with --coverage 1, when the same devices are live"
            else:
                way = "on the same files, or the same agents"
                way += f" with --sites {shlex.quote(','.join(sorted(shared)))}" * bool(shared)
            raise InputError(
                f'the models used different rows: "{model.name}" has {quoted(extra)} among its '
                f"sites, and another does not. Refit {way}."
            )


def _all_rows(each: Candidate) -> int | None:
    fit = each.model.fit
    return None if fit.rows_left_out is None else fit.rows + fit.rows_left_out


def _differ(first: float | None, second: float | None) -> bool:
    return first is not None and second is not None and not math.isclose(first, second)


def _changed(first: Candidate, second: Candidate, sign: str) -> InputError:
    return InputError(
        f'"{first.name}" and "{second.name}" used different rows: {sign}. A site\'s data, or how '
        "it is read, changed between the fits; refit both."
    )


def _refusal(
    first: Candidate, second: Candidate, models: Sequence[tuple[Candidate, _Conditions]]
) -> InputError:
    both = f'"{first.name}" and "{second.name}"'
    ours, theirs = first.model.fit.rows, second.model.fit.rows
    if ours == theirs:
        fault = f"{both} each used {ours:,} rows, but perhaps not the same ones"
    else:
        fault = f"{both} used different rows ({ours:,} and {theirs:,})"
    filters = [text for _, each in models for text in each.filtered]
    gaps = [text for _, each in models for text in each.costly]
    unshared = [text for text in gaps if not all(each.imply([text]) for _, each in models)]
    wanted = list(dict.fromkeys(filters + unshared))
    if not (refitted := [model.name for model, each in models if not each.imply(wanted)]):
        return InputError(
            f"{fault}, and neither a filter nor a gap says why. Refit both. If they still differ, "
            "a level too rare for any site to name costs rows; exclude it with --where."
        )
    advice = f"Refit {quoted(refitted)} with --where {shlex.quote(' & '.join(wanted))}"
    if 0 < abs(ours - theirs) < _FEWEST_FILTERED and not filters:
        advice += "\nIf a policy refuses to filter out so few rows, refit all with --missing mean."
    return InputError(f"{fault}, so their deviances cannot be compared. {advice}")


def _conditions(each: Candidate) -> _Conditions:
    spec, fit = each.model.options, each.model.fit
    filled = {feature.name for feature in each.model.coding.features if feature.fill is not None}
    roles = filter(None, (spec.weights, *spec.counted_roles[3:]))
    response = spec.formula.response if spec.formula else Expression.of_column(spec.target)
    others = (response, *each.offsets, *map(Expression.of_column, roles))
    # A feature that a policy withheld is not in the model, but its gaps still cost rows.
    lost = fit.left_out_by
    counted = [
        each.variable(Feature(name)) for name in lost if name not in (spec.target, spec.offset)
    ]
    variables = dict.fromkeys((*each.variables, *filter(None, counted), *map(Variable, others)))
    needs = [(v, text) for v in variables if v.name not in filled for text in _needs(v)]

    # Counts by column clear a variable only if none is withheld, and they account for every row.
    exact = not fit.left_out_withheld and sum(lost.values()) >= (fit.rows_left_out or 0)
    blamed = {*lost, *(c for v in variables if v.name in lost for c in v.of.columns)}
    blamed |= {name for role in others for name in role.columns} if lost else set()
    costly = [text for v, text in needs if not exact or blamed.intersection(v.of.columns)]
    needed = [text for _, text in needs]
    return _Conditions(_conjuncts(spec.where) if spec.where else [], needed, costly)


def _needs(variable: Variable) -> Iterator[str]:
    """What a row must meet for this to have a value. One that is not finite fails a whole fit."""
    of = bare(variable.of)
    if {node.op for node in of.nodes} & {"is.na", "in", "&", "|"}:
        # Such an expression may have a value where its columns have none.
        yield f"!is.na({of})"
    else:
        yield from (f"!is.na({spelling.name(name)})" for name in of.columns)
    if variable.function == "cut":
        (low, *_, high), right = variable.breaks, variable.right
        closed = variable.include_lowest
        for sign, end in (
            (">" + "=" * (closed or not right), low),
            ("<" + "=" * (closed or right), high),
        ):
            if math.isfinite(end):
                yield f"{of} {sign} {spelling.number(end)}"


def _conjuncts(where: Expression) -> list[str]:
    """The conditions that "and" joins, each ready to be joined again."""
    Nodes = tuple[Node, ...]

    def split(node: Node, operands: list[tuple[Nodes, list[Nodes]]]) -> tuple[Nodes, list[Nodes]]:
        whole = (*(each for nodes, _ in operands for each in nodes), node)
        return whole, operands[0][1] + operands[1][1] if node.op == "&" else [whole]

    parts = map(Expression, bare(where).fold(split)[1])
    return [f"({part})" if part.nodes[-1].op == "|" else str(part) for part in parts]
