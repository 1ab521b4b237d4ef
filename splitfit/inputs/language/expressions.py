"""Syntax as a value for each row."""

import math

from splitfit.inputs.language.syntax import Fault, Syntax, is_binary, placed, reading
from splitfit_core.language import limits
from splitfit_core.language.expression import (
    COMPARISONS,
    CONSTANTS,
    FUNCTIONS,
    Expression,
    Kind,
    Node,
    kind_of,
)
from splitfit_core.language.variable import PARAMETERS
from splitfit_core.text import either, nearest

_CALLS = (*FUNCTIONS, "I", "is.na", "as.Date")
_TERMS = (*filter(None, PARAMETERS), "offset")
_LIST = 'a list holds numbers, or text in quotes, as in c(1, 2) or ("a", "b").'
_MISPLACED = {
    "~": "only --formula takes a ~.",
    ".": "a dot stands for a formula's other columns, and cannot be computed with.",
    ":": "a range such as 1:5 can only follow in.",
    "keyword": "this function takes no named argument; to compare, write ==.",
}
# R's functions that users reach for, and what does their work here.
_INSTEAD = {
    "relevel": "choose the level with --reference, as in --reference arm=placebo.",
    "scale": "give the centre and the unit yourself, as in I((age - 60) / 10).",
    "ifelse": "a condition is a factor by itself, as in I(age > 65).",
    **dict.fromkeys(("rcs", "bs", "s", "pspline"), "for a spline, write ns(age, df = 3)."),
}


def filter_of(text: str) -> Expression:
    with reading("--where", text) as syntax:
        found = expression_of(syntax)
        if found.kind not in ("logical", "column") or not found.columns:
            raise Fault(syntax.at, "this is no condition on a column, such as age >= 18.")
        return found


def expression_of(syntax: Syntax) -> Expression:
    nodes: list[Node] = []
    _add(syntax, nodes)
    with placed(syntax.at):
        return Expression(tuple(nodes))


def constants(syntax: Syntax) -> list[Node]:
    """One, or a list or a range of them."""
    if syntax.op == "(":
        return constants(syntax.parts[0])
    if syntax.op == "call" and syntax.text == "c" and syntax.parts:
        found: list[Node] = []
        for part in syntax.parts:
            found += constants(part)
            with placed(part.at):
                limits.check(len(found), limits.MOST_NODES, "operations")
        return found
    if syntax.op == ":":
        return _range(syntax)
    if (node := _constant(syntax)) is None:
        raise Fault(syntax.at, _LIST)
    return [node]


def _range(syntax: Syntax) -> list[Node]:
    ends = [_constant(each) for each in syntax.parts]
    whole = [int(end.number) for end in ends if end and end.op == "number" and not end.number % 1]
    if len(whole) < 2 or abs(whole[1] - whole[0]) >= limits.MOST_NODES:
        raise Fault(syntax.at, "a range is of a few whole numbers; for more, use >= and <=.")
    step = 1 if whole[0] <= whole[1] else -1
    return [Node("number", number=float(n)) for n in range(whole[0], whole[1] + step, step)]


def _constant(syntax: Syntax) -> Node | None:
    with placed(syntax.at):
        match syntax:
            case Syntax("number", text=text):
                value = float(text.removesuffix("L"))
                return Node("number", number=value) if math.isfinite(value) else Node("Inf")
            case Syntax("text" | "date" as op, text=text):
                return Node(op, text)
            case Syntax("constant", text=text):
                return Node(text)
            case Syntax("call", parts=(Syntax("text", text=text),), text="as.Date"):
                return Node("date", text)
            case Syntax("negative", parts=(Syntax("constant", text="Inf"),)):
                return Node("-Inf")
            case Syntax("negative", parts=(Syntax("number") as size,)):
                value = float(size.text.removesuffix("L"))
                return Node("number", number=0 - value) if math.isfinite(value) else Node("-Inf")
    return None


def _add(syntax: Syntax, nodes: list[Node]) -> Kind:
    """Appends its nodes. A chain such as a + b + c may be long, so it is followed by a loop."""
    chain = []
    while is_binary(syntax):
        if syntax.op in _MISPLACED:
            raise Fault(syntax.at, _MISPLACED[syntax.op])
        chain.append(syntax)
        syntax = syntax.parts[0]
    kind = _add_operand(syntax, nodes)
    for link in reversed(chain):
        if link.op == "in":
            nodes += (listed := constants(link.parts[1]))
            others, count = [CONSTANTS[each.op] for each in listed], len(listed)
        else:
            left = nodes[-1]
            others, count = [_add(link.parts[1], nodes)], 0
            if link.op in COMPARISONS and "NA" in (left.op, nodes[-1].op):
                raise Fault(link.at, "nothing compares with NA; write is.na(x), or x is missing.")
        with placed(link.at):
            limits.check(len(nodes), limits.MOST_NODES, "operations")
            kind = kind_of(link.op, [kind, *others])
        nodes.append(Node(link.op, count=count))
    return kind


def _add_operand(syntax: Syntax, nodes: list[Node]) -> Kind:
    if (constant := _constant(syntax)) is not None:
        nodes.append(constant)
        return CONSTANTS[constant.op]
    if syntax.op in _MISPLACED:
        raise Fault(syntax.at, _MISPLACED[syntax.op])
    if syntax.op == "name":
        with placed(syntax.at):
            nodes.append(Node("column", syntax.text))
        return "column"
    op = _function(syntax) if syntax.op == "call" else syntax.op
    kind = _add(syntax.parts[0], nodes)
    if op == "positive":
        return kind
    nodes.append(Node(op))
    with placed(syntax.at):
        return kind_of(op, [kind])


def _function(call: Syntax) -> str:
    name = call.text[:40]
    if name == "c":
        raise Fault(call.at, 'a list can only follow in, as in sex in ("F", "M").')
    if name in _TERMS:
        raise Fault(call.at, f"{name}() can only be a whole term on the right of a formula.")
    if name not in _CALLS:
        near = nearest(name, known := (*_CALLS, *_TERMS))
        advice = f"did you mean {near}()?" if near else f"use {either(known)}."
        raise Fault(call.at, f"there is no function {name}(); {_INSTEAD.get(name, advice)}")
    if len(call.parts) != 1:
        bases = "; for another base, use log2() or log10()" * (name == "log")
        raise Fault(call.at, f"{name}() takes one value{bases}.")
    return name
