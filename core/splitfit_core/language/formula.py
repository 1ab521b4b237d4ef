"""A model's formula, and its expansion into terms as by R's terms()."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import or_
from typing import TypeVar

from msgspec import Struct

from splitfit_core.errors import InputError
from splitfit_core.language import limits, spelling
from splitfit_core.language.expression import Expression
from splitfit_core.language.variable import Variable as Variable

Value = TypeVar("Value")
Term = tuple[Variable, ...]
"""A product of variables."""

_OPERANDS = {
    **dict.fromkeys(("variable", "offset", ".", "0", "1"), 0),
    **dict.fromkeys(("(", "negative", "^"), 1),
    **dict.fromkeys(("+", "-", "*", "/", "%in%", ":"), 2),
}
_TIGHTNESS = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "negative": 5, "^": 6}
_ATOM = 7


class Step(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """An operation on sets of terms."""

    op: str
    variable: Variable | None = None
    """Of "variable" and "offset"."""
    power: int = 0

    def __post_init__(self) -> None:
        if self.op not in _OPERANDS:
            raise InputError(f"a formula has no operation {spelling.text(self.op[:40])}.")
        if (self.variable is None) == (self.op in ("variable", "offset")) or not (
            0 < self.power <= limits.MOST_DEGREE if self.op == "^" else self.power == 0
        ):
            raise InputError(f'the operation "{self.op}" is malformed.')
        if self.op == "variable" and self.variable and not self.variable.stands_alone:
            raise InputError(f"in a formula, write I({self.variable}).")
        if self.op == "offset" and self.variable and self.variable.function:
            raise InputError("offset() takes one number for each row, such as log(years).")


class Formula(Struct, frozen=True, forbid_unknown_fields=True):
    response: Expression
    steps: tuple[Step, ...]
    """The right side, each step after its operands. Only the agreed columns can expand a dot."""

    def __post_init__(self) -> None:
        limits.check(len(self.steps), limits.MOST_NODES, "operations")
        variables = [step.variable for step in self.steps if step.variable]
        trees = [self.response, *(each.of for each in variables)]
        listed = sum(len(given.values) for each in variables for given in each.arguments)
        nodes = sum(len(tree.nodes) for tree in trees)
        limits.check(nodes + listed, limits.MOST_NODES, "operations")
        limits.check(sum(tree.characters for tree in trees), limits.MOST_CHARACTERS, "characters")
        if not self.response.columns or self.response.kind == "date":
            raise InputError("the left of a formula is the target, or a function of it.")
        self._fold(_depth)
        if (Variable(self.response),) in self.terms():
            raise InputError(f"{self.response} is on both sides of ~; take it off the right.")

    @property
    def target(self) -> str:
        """The response's name."""
        return self.response.column or str(self.response)

    @property
    def offset(self) -> str:
        """The name of the sum of the offsets, or "" if there are none."""
        return " + ".join(f"offset({each})" for each in self.offsets)

    @property
    def intercept(self) -> bool:
        """The last 0 or 1 decides, and each minus that it is under turns it round."""

        def says(step: Step, operands: list[bool | None]) -> bool | None:
            if step.op in ("-", "negative") and operands[-1] is not None:
                return not operands[-1]
            said = [each for each in operands if each is not None]
            return said[-1] if said else {"0": False, "1": True}.get(step.op)

        return self._fold(says) is not False

    @property
    def offsets(self) -> tuple[Expression, ...]:
        found = (step.variable.of for step in self.steps if step.variable and step.op == "offset")
        return tuple(dict.fromkeys(found))

    @property
    def selects_rows(self) -> bool:
        """Whether it can leave out other rows than just those that lack one of its columns."""
        return not all(each.function != "cut" and each.of.keeps_gaps for each in self._variables)

    @property
    def is_plain(self) -> bool:
        """Whether it only adds and takes away columns, as they are or as factors."""
        adding = {"variable", ".", "0", "1", "(", "+", "-", "negative"}
        return adding.issuperset(step.op for step in self.steps) and all(
            each.of.column is not None and each.function in ("", "factor")
            for each in self._variables
        )

    @property
    def computes_terms(self) -> bool:
        """Whether its right side has more than columns, their factors and their products."""
        return not all(
            each.of.column is not None and each.function in ("", "factor")
            for each in self._variables[1:]
        )

    @property
    def _variables(self) -> list[Variable]:
        return [Variable(self.response), *(step.variable for step in self.steps if step.variable)]

    @property
    def has_dot(self) -> bool:
        return any(step.op == "." for step in self.steps)

    @property
    def columns(self) -> tuple[str, ...]:
        """All that it names, the response's first."""
        trees = (self.response, *(step.variable.of for step in self.steps if step.variable))
        return tuple(dict.fromkeys(name for tree in trees for name in tree.columns))

    def columns_used(self, dot: Sequence[str] = ()) -> tuple[str, ...]:
        """Those of R's model frame, which has even the columns whose terms are taken out."""
        return tuple(dict.fromkeys((*self.columns, *(dot if self.has_dot else ()))))

    def terms(self, dot: Sequence[str] = ()) -> tuple[Term, ...]:
        """In R's order. `dot` has the columns that a dot stands for, if not in the response."""
        taken = self.response.columns
        expansion = _Expansion([name for name in dot if name not in taken])
        return expansion.products(self._fold(expansion.apply))

    def __str__(self) -> str:
        return f"{self.response} ~ {self._fold(_written)[0]}"

    def _fold(self, apply: Callable[[Step, list[Value]], Value]) -> Value:
        stack: list[Value] = []
        for step in self.steps:
            if (first := len(stack) - _OPERANDS[step.op]) < 0:
                raise InputError(f'the operation "{step.op}" lacks an operand.')
            stack[first:] = [apply(step, stack[first:])]
        if len(stack) != 1:
            raise InputError("a formula must come to one set of terms.")
        return stack[0]


_Terms = list[int]
"""Each has a bit for each of its variables, in the order in which the formula first names them."""


class _Expansion:
    def __init__(self, dot: Sequence[str]) -> None:
        self._places: dict[Variable, int] = {}
        self._dot, self._work = [Variable(Expression.of_column(name)) for name in dot], 0

    def products(self, terms: _Terms) -> tuple[Term, ...]:
        variables = list(self._places)
        limits.check(sum(map(int.bit_count, terms)), limits.MOST_FACTORS, "variables in its terms")
        return tuple(
            tuple(variables[place] for place in _bits(term))
            for term in sorted(terms, key=int.bit_count)
        )

    def apply(self, step: Step, operands: list[_Terms]) -> _Terms:
        left, right = (operands[0], operands[-1]) if operands else ([], [])
        match step.op:
            case "variable":
                assert step.variable is not None
                return [self._term(step.variable)]
            case ".":
                self._spend(len(self._dot))
                return list(map(self._term, self._dot))
            case "(":
                return left
            case "+":
                return self._distinct(left + right)
            case "-":
                gone = set(right)
                return [term for term in left if term not in gone]
            case ":":
                return self._crossed(left, right)
            case "*":
                return self._distinct(left + right + self._crossed(left, right))
            case "%in%":
                return self._crossed(left, [reduce(or_, right, 0)])
            case "/":
                return self._distinct(left + self._crossed(right, [reduce(or_, left, 0)]))
            case "^":
                for _ in range(step.power - 1):
                    right, before = self._crossed(left, right), right
                    if right == before:
                        break
                return right
        return []

    def _term(self, variable: Variable) -> int:
        return 1 << self._places.setdefault(variable, len(self._places))

    def _crossed(self, left: _Terms, right: _Terms) -> _Terms:
        self._spend(len(left) * len(right))
        return self._distinct([a | b for a in left for b in right])

    def _spend(self, products: int) -> None:
        self._work += products
        limits.check(self._work, limits.MOST_PRODUCTS, "products of terms")

    def _distinct(self, terms: _Terms) -> _Terms:
        found = list(dict.fromkeys(terms))
        limits.check(len(found) - len(self._dot), limits.MOST_TERMS, "terms")
        return found


def _bits(term: int) -> Iterator[int]:
    while term:
        yield (term & -term).bit_length() - 1
        term &= term - 1


def _depth(step: Step, operands: list[tuple[int, int, bool]]) -> tuple[int, int, bool]:
    """With how tightly the step binds, and whether there is an offset under it."""
    tightness = _TIGHTNESS.get(step.op, _ATOM)
    if not operands:
        return 1, tightness, step.op == "offset"
    added = {"+": 2, "(": 1, "-": 1}.get(step.op, 0)
    if any(offset for *_, offset in operands[added:]):
        raise InputError("offset() can only be added to the other terms, with +.")
    (first, binds, _), *rest = operands
    depth = max([first + (not rest or binds != tightness), *(each[0] + 1 for each in rest)])
    limits.check(depth, limits.MOST_DEPTH, "levels of nesting")
    return depth, tightness, any(offset for *_, offset in operands)


def _written(step: Step, operands: list[tuple[str, int]]) -> tuple[str, int]:
    op, tightness = step.op, _TIGHTNESS.get(step.op, _ATOM)

    def operand(place: int, least: int) -> str:
        text, own = operands[place]
        return text if own >= least else f"({text})"

    if step.variable is not None:
        text = f"offset({step.variable})" if op == "offset" else str(step.variable)
    elif not operands:
        text = op
    elif op == "(":
        text = f"({operands[0][0]})"
    elif op == "negative":
        text = f"-{operand(0, tightness)}"
    elif op == "^":
        text = f"{operand(0, _ATOM)}^{step.power}"
    else:
        sign = op if op in (":", "/") else f" {op} "
        text = operand(0, tightness) + sign + operand(1, tightness + 1)
    return text, tightness
