"""What a formula's terms are products of: an expression, perhaps cut or spread over a basis."""

import math
from itertools import pairwise

from msgspec import Struct

from splitfit_core.errors import InputError
from splitfit_core.language import limits, spelling
from splitfit_core.language.expression import CONSTANTS, FUNCTIONS, Expression, Node
from splitfit_core.text import either

PARAMETERS = {
    "": (),
    "factor": (),
    "cut": ("breaks", "include.lowest", "right"),
    "poly": ("degree", "raw"),
    "ns": ("df", "knots", "Boundary.knots"),
}
"""What each function takes after its expression. Only the first may go without its name."""
_SWITCHES = ("include.lowest", "right", "raw")


class Argument(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    name: str
    values: tuple[Node, ...]
    named: bool = True
    """Whether the name was written, which shows in R's label."""

    def __str__(self) -> str:
        listed = ", ".join(map(str, self.values))
        value = listed if len(self.values) == 1 else f"c({listed})"
        return f"{self.name} = {value}" if self.named else value


class Variable(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    of: Expression
    function: str = ""
    arguments: tuple[Argument, ...] = ()

    def __post_init__(self) -> None:
        if self.function not in PARAMETERS:
            raise InputError(f"there is no function {spelling.text(self.function[:40])}.")
        if not self.of.columns:
            raise InputError(f"{self.of} reads no column, and so cannot be a term.")
        if self.of.kind == "date":
            raise InputError(f"{self.of} is a date; compare it with one, inside I().")
        self._check_arguments()
        if self.function == "cut":
            if len(self.breaks) < 2 or len(set(self.breaks)) < len(self.breaks):
                raise InputError(
                    "cut() takes two or more different breaks, as in cut(age, c(0, 18, 65, Inf))."
                )
        elif self.function == "poly":
            self._check_whole("degree", limits.MOST_DEGREE)
        elif self.function == "ns":
            self._check_whole("df", limits.MOST_KNOTS)
            self._check_knots()

    @property
    def column(self) -> str | None:
        """Its name, if this is a column and no more."""
        return None if self.function else self.of.column

    @property
    def name(self) -> str:
        """R's label, but a plain column keeps its own name, without backticks."""
        return self.column or str(self)

    @property
    def stands_alone(self) -> bool:
        """Whether its label could be mistaken for no other terms."""
        return bool(self.function) or self.of.nodes[-1].op in ("column", "I", "is.na", *FUNCTIONS)

    @property
    def degree(self) -> int:
        return int((self._given("degree") or (1,))[0])

    @property
    def raw(self) -> bool:
        return self._given("raw") == (1,)

    @property
    def df(self) -> int | None:
        return int(given[0]) if (given := self._given("df")) else None

    @property
    def knots(self) -> tuple[float, ...] | None:
        return self._given("knots")

    @property
    def boundary_knots(self) -> tuple[float, ...] | None:
        return self._given("Boundary.knots")

    @property
    def breaks(self) -> tuple[float, ...]:
        return self._given("breaks") or ()

    @property
    def right(self) -> bool:
        return self._given("right") != (0,)

    @property
    def include_lowest(self) -> bool:
        return self._given("include.lowest") == (1,)

    def __str__(self) -> str:
        inside = ", ".join(map(str, (self.of, *self.arguments)))
        return f"{self.function}({inside})" if self.function else inside

    def _given(self, name: str) -> tuple[float, ...] | None:
        """Sorted, as R sorts breaks and knots."""
        found = [each.values for each in self.arguments if each.name == name]
        return tuple(sorted(node.value for node in found[0])) if found else None

    def _check_arguments(self) -> None:
        left = list(takes := PARAMETERS[self.function])
        for each in self.arguments:
            if each.name not in left or not (each.named or each.name == takes[0]):
                more = f", and then {either(takes)}, once each" if takes else " and no more"
                raise InputError(f"{self.function}() takes a column{more}.")
            left.remove(each.name)
            limits.check(len(each.values), limits.MOST_KNOTS, "knots or breaks in a term")
            ops = [node.op for node in each.values]
            if each.name in _SWITCHES:
                if ops not in (["TRUE"], ["FALSE"]):
                    raise InputError(f"{each.name} in {self.function}() takes TRUE or FALSE.")
            elif {CONSTANTS.get(op) for op in ops} != {"number"}:
                raise InputError(f"{each.name} in {self.function}() takes numbers.")

    def _check_whole(self, name: str, most: int) -> None:
        given = self._given(name) or (1,)
        if len(given) > 1 or given[0] not in range(1, most + 1):
            raise InputError(f"{name} in {self.function}() is a whole number from 1 to {most}.")

    def _check_knots(self) -> None:
        inner, ends = self.knots or (), self.boundary_knots
        if inner and self.df is not None:
            raise InputError("ns() takes df or knots, and not both.")
        if ends is not None and len(ends) != 2:
            raise InputError("Boundary.knots in ns() takes two numbers, as in c(15, 50).")
        knots = (ends[0], *inner, ends[1]) if ends else inner
        if not all(map(math.isfinite, knots)) or any(a >= b for a, b in pairwise(knots)):
            raise InputError(
                "the knots of ns() must be finite and different, and lie between Boundary.knots."
            )
