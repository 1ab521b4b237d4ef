"""A value for each row: a filter, or what a formula computes from columns."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Literal, NamedTuple, TypeVar

from msgspec import Struct

from splitfit_core.errors import InputError
from splitfit_core.language import limits, spelling

Value = TypeVar("Value")
Kind = Literal["column", "number", "text", "date", "logical"]
"""Only a site knows what a column holds."""

FUNCTIONS = ("log", "log2", "log10", "log1p", "sqrt", "exp", "abs")
ARITHMETIC = ("+", "-", "*", "/", "^", "%%", "%/%")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
CONSTANTS: dict[str, Kind] = {
    "number": "number",
    "Inf": "number",
    "-Inf": "number",
    "text": "text",
    "date": "date",
    "TRUE": "logical",
    "FALSE": "logical",
    "NA": "logical",
}
_OPERANDS = {
    **dict.fromkeys(("column", *CONSTANTS), 0),
    **dict.fromkeys((*FUNCTIONS, "(", "I", "as.Date", "negative", "!", "is.na", "in"), 1),
    **dict.fromkeys((*ARITHMETIC, *COMPARISONS, "&", "|"), 2),
}
_TIGHTNESS = {
    "|": 1,
    "&": 2,
    "!": 3,
    **dict.fromkeys(COMPARISONS, 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/"), 6),
    **dict.fromkeys(("%%", "%/%", "in"), 7),
    "negative": 8,
    "^": 9,
}
_ATOM = 10


class Node(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    op: str
    text: str = ""
    """A column's name, a level or an ISO date."""
    number: float = 0.0
    count: int = 0
    """How many constants "in" lists. They follow its operand."""

    def __post_init__(self) -> None:
        if self.op not in _OPERANDS:
            raise InputError(f"there is no operation {spelling.text(self.op[:40])}.")
        if (
            (self.text and self.op not in ("column", "text", "date"))
            or (self.number and self.op != "number")
            or not math.isfinite(self.number)
            or not (self.count > 0 if self.op == "in" else self.count == 0)
            or (self.op == "column" and not self.text)
        ):
            raise InputError(f'the operation "{self.op}" is malformed.')
        if self.op == "date" and iso_date(self.text) is None:
            raise InputError(f"{spelling.text(self.text[:40])} is not a date such as 2024-12-31.")

    @property
    def value(self) -> float:
        """Of a constant that is a number or logical."""
        named = {"Inf": math.inf, "-Inf": -math.inf, "TRUE": 1.0, "NA": math.nan}
        return named.get(self.op, self.number)

    def __str__(self) -> str:
        """Of a node that has no operand."""
        match self.op:
            case "column":
                return spelling.name(self.text)
            case "number":
                return spelling.number(self.number)
            case "text":
                return spelling.text(self.text)
            case "date":
                return f"as.Date({spelling.text(self.text)})"
        return self.op


class Expression(Struct, frozen=True, forbid_unknown_fields=True):
    nodes: tuple[Node, ...]
    """Each follows its operands, so that no depth of tree makes a decoder or a site recurse."""

    def __post_init__(self) -> None:
        limits.check(len(self.nodes), limits.MOST_NODES, "operations")
        limits.check(self.characters, limits.MOST_CHARACTERS, "characters")
        self.fold(_checked)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls((Node("column", name),))

    def fold(self, apply: Callable[[Node, list[Value]], Value]) -> Value:
        """From the leaves up, `apply` gets each node and what it gave for the operands."""
        stack: list[Value] = []
        for node in self.nodes:
            if (first := len(stack) - _OPERANDS[node.op] - node.count) < 0:
                raise InputError(f'the operation "{node.op}" lacks an operand.')
            stack[first:] = [apply(node, stack[first:])]
        if len(stack) != 1:
            raise InputError("an expression must come to one value.")
        return stack[0]

    @property
    def characters(self) -> int:
        return sum(len(node.text) for node in self.nodes)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.text for node in self.nodes if node.op == "column"))

    @property
    def column(self) -> str | None:
        """Its name, if this is a column and no more."""
        return self.nodes[0].text if [node.op for node in self.nodes] == ["column"] else None

    @property
    def keeps_gaps(self) -> bool:
        """Whether it has no value in any row that lacks one of its columns.

        If not, it can choose among such rows, as `chol > 0 | id != 7` does.
        """
        return not any(
            node.op in ("&", "|", "is.na", "in")
            or (node.op == "^" and not (before.op == "number" and before.number))
            for before, node in zip(self.nodes, self.nodes[1:], strict=False)
        )

    @property
    def kind(self) -> Kind:
        return self.fold(_checked).kind

    @property
    def is_logical(self) -> bool:
        return self.kind == "logical"

    def __str__(self) -> str:
        """As R deparses it."""
        return self.fold(_written)[0]


def iso_date(text: str) -> datetime | None:
    """A day, perhaps with a time of day."""
    if not text.isascii() or text[4:5] + text[7:8] != "--" or text[10:11] not in ("", "T", " "):
        return None
    try:
        found = datetime.fromisoformat(text)
    except ValueError:
        return None
    return None if found.tzinfo else found


def kind_of(op: str, operands: Sequence[Kind]) -> Kind:
    """Refuses operands that could make sense in no table."""
    given = set(operands)
    if op in ("(", "I"):
        return operands[0]
    if op == "as.Date":
        if given != {"column"}:
            raise InputError("as.Date() takes a column, or an ISO date in quotes.")
        return "date"
    if op in ("&", "|", "!"):
        if given - {"logical", "column"}:
            raise InputError(f'"{op}" takes conditions, such as age > 18 or sex in ("F", "M").')
    elif op in (*COMPARISONS, "in"):
        if "date" in given and given & {"number", "logical"}:
            raise InputError('a date is compared with an ISO date in quotes, as in "2024-12-31".')
        if ("text" in given and operands[0] in ("number", "logical")) or (
            op != "in" and "text" in given and given & {"number", "logical"}
        ):
            raise InputError("text is compared with a number; leave out the quotes.")
    elif op != "is.na":
        if given & {"text", "date"}:
            sign = "-" if op == "negative" else op
            raise InputError(f'"{sign}" takes numbers, and not text or dates.')
        return "number"
    return "logical"


class _Checked(NamedTuple):
    kind: Kind
    depth: int
    op: str


def _checked(node: Node, operands: list[_Checked]) -> _Checked:
    if not operands:
        return _Checked(CONSTANTS.get(node.op, "column"), 1, node.op)
    first, *rest = operands
    if node.op == "in" and any(each.op not in CONSTANTS for each in rest):
        raise InputError('"in" takes a list of numbers or of text in quotes, such as ("a", "b").')
    chained = len(rest) == 1 and _TIGHTNESS[node.op] == _TIGHTNESS.get(first.op)
    depth = max([first.depth + (not chained), *(each.depth + 1 for each in rest)])
    limits.check(depth, limits.MOST_DEPTH, "levels of nesting")
    return _Checked(kind_of(node.op, [each.kind for each in operands]), depth, node.op)


def _written(node: Node, operands: list[tuple[str, int]]) -> tuple[str, int]:
    """The text, and how tightly it binds. The audit record relies on its having one meaning."""
    if not operands:
        return str(node), _TIGHTNESS["negative"] if str(node).startswith("-") else _ATOM
    op, tightness = node.op, _TIGHTNESS.get(node.op, _ATOM)

    def operand(place: int, least: int) -> str:
        text, own = operands[place]
        return text if own >= least else f"({text})"

    if tightness == _ATOM:
        text = f"{op.removesuffix('(')}({operands[0][0]})"
    elif op == "in":
        text = f"{operand(0, tightness)} %in% c({', '.join(each for each, _ in operands[1:])})"
    elif len(operands) == 1:
        text = ("!" if op == "!" else "-") + operand(0, tightness)
    elif op == "^":
        text = f"{operand(0, _ATOM)}^{operand(1, _TIGHTNESS['negative'])}"
    else:
        sign = op if op in ("/", "%%", "%/%") else f" {op} "
        text = operand(0, tightness + (op in COMPARISONS)) + sign + operand(1, tightness + 1)
    return text, tightness
