"""Syntax as a response and sets of terms."""

from splitfit.inputs.language import specials
from splitfit.inputs.language.expressions import constants, expression_of
from splitfit.inputs.language.syntax import Fault, Syntax, is_binary, placed, reading
from splitfit_core.language import limits
from splitfit_core.language.expression import Expression
from splitfit_core.language.formula import Formula, Step
from splitfit_core.language.variable import PARAMETERS, Argument, Variable

_OPERATORS = {"+": "+", "-": "-", "*": "*", "/": "/", ":": ":", "in": "%in%"}
_RESPONSES = {
    "cbind": "write successes ~ ..., and name the column of trials in --trials.",
    "factor": "leave out factor(): the loss decides whether the target holds classes.",
}
_SHORT_SWITCHES = {"T": "TRUE", "F": "FALSE"}


def formula_of(text: str, target: str) -> tuple[Formula, specials.Implied]:
    with reading("--formula", text) as syntax:
        if syntax.op != "~":
            raise Fault(0, "a formula has the target, a ~ and the terms, as in ill ~ age + sex.")
        if len(syntax.parts) == 1 and not target:
            raise Fault(syntax.at, "put the target before the ~, or give --target.")
        steps: list[Step] = []
        implied: specials.Implied = {}
        response = _response(syntax.parts[0], implied) if is_binary(syntax) else None
        _add(specials.without_specials(syntax.parts[-1], implied), steps)
        with placed(syntax.parts[-1].at):
            return Formula(response or Expression.of_column(target), tuple(steps)), implied


def _response(syntax: Syntax, implied: specials.Implied) -> Expression:
    if syntax.op == "call" and syntax.text == "Surv":
        syntax = specials.time_of(syntax, implied)
    if syntax.op == "call" and syntax.text in _RESPONSES:
        raise Fault(syntax.at, _RESPONSES[syntax.text])
    found = expression_of(syntax)
    if not found.columns:
        raise Fault(syntax.at, "the target is a column; put an odd name in `backticks`.")
    return found


def _add(syntax: Syntax, steps: list[Step]) -> None:
    """Appends its steps. A chain such as a + b + c may be long, so it is followed by a loop."""
    chain = []
    while syntax.op in _OPERATORS or syntax.op == "^":
        chain.append(syntax)
        syntax = syntax.parts[0]
    _add_operand(syntax, steps)
    for link in reversed(chain):
        if link.op == "^":
            steps.append(Step("^", power=_power(link)))
        else:
            _add(link.parts[1], steps)
            steps.append(Step(_OPERATORS[link.op]))


def _power(link: Syntax) -> int:
    base, power = link.parts
    # R drops such a power without a word, and so fits another model than was meant.
    if base.op in ("name", "call"):
        raise Fault(
            link.at, "in a formula ^ crosses terms, as in (a + b)^2; write I(x^2) to square."
        )
    value = float(power.text.removesuffix("L")) if power.op == "number" else 0
    if value not in range(1, limits.MOST_DEGREE + 1):
        raise Fault(power.at, f"terms are crossed to a whole power from 1 to {limits.MOST_DEGREE}.")
    return int(value)


def _add_operand(syntax: Syntax, steps: list[Step]) -> None:
    match syntax:
        case Syntax("(" | "negative" | "positive"):
            _add(syntax.parts[0], steps)
            steps += [] if syntax.op == "positive" else [Step(syntax.op)]
        case Syntax("."):
            steps.append(Step("."))
        case Syntax("number", text="0" | "1"):
            steps.append(Step(syntax.text))
        case Syntax("call", text="offset"):
            if len(syntax.parts) != 1:
                raise Fault(syntax.at, "offset() takes one value, as in offset(log(years)).")
            with placed(syntax.at):
                steps.append(Step("offset", Variable(expression_of(syntax.parts[0]))))
        case Syntax("call") if syntax.text in specials.CALLS:
            raise Fault(syntax.at, f"{syntax.text}() can only be added to the other terms, with +.")
        case Syntax("name" | "call"):
            with placed(syntax.at):
                steps.append(Step("variable", _variable(syntax)))
        case Syntax("|"):
            raise Fault(syntax.at, "a random intercept is added in brackets, as + (1 | ward).")
        case Syntax("text"):
            raise Fault(syntax.at, "a column's name goes in `backticks`, and not in quotes.")
        case Syntax("number" | "date" | "constant"):
            raise Fault(syntax.at, "0 and 1 are the only constant terms; compute inside I().")
        case _:
            raise Fault(
                syntax.at, "put a condition or a computation inside I(), as in I(age > 65)."
            )


def _variable(syntax: Syntax) -> Variable:
    function = {"as.factor": "factor"}.get(syntax.text, syntax.text)
    if syntax.op != "call" or function not in PARAMETERS:
        return Variable(expression_of(syntax))
    if not syntax.parts or syntax.parts[0].op == "keyword":
        raise Fault(syntax.at, f"{function}() takes a column first.")
    arguments = []
    for part in syntax.parts[1:]:
        named = part.op == "keyword"
        value = part.parts[0] if named else part
        if value.op == "name" and value.text in _SHORT_SWITCHES:
            value = Syntax("constant", value.at, text=_SHORT_SWITCHES[value.text])
        name = part.text if named else next(iter(PARAMETERS[function]), "")
        arguments.append(Argument(name, tuple(constants(value)), named))
    return Variable(expression_of(syntax.parts[0]), function, tuple(arguments))
