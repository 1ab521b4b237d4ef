"""One grammar, with R's precedence, for formulas and filters. It gives no meaning to anything."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, cast

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken

from splitfit_core.errors import InputError, MarkedError
from splitfit_core.language import limits
from splitfit_core.text import as_read, printable

_GRAMMAR = r"""
?start: either | [either] TILDE either -> binary
!?either: both | either ("|" | "||" | "or") both -> binary
!?both: negation | both ("&" | "&&" | "and") negation -> binary
!?negation: comparison | ("!" | "not") negation -> unary
!?comparison: sum
    | sum ("==" | "!=" | "<" | "<=" | ">" | ">=" | "in") sum -> binary
    | sum "not" "in" sum -> not_in
    | sum "is" ["not"] (NAME | CONSTANT) -> is_missing
!?sum: product | sum ("+" | "-") product -> binary
!?product: special | product ("*" | "/") special -> binary
!?special: range | special ("%in%" | "%%" | "%/%") range -> binary
!?range: signed | range ":" signed -> binary
!?signed: power | ("-" | "+") signed -> unary
!?power: atom | atom ("^" | "**") signed -> binary
!?atom: (NAME | BACKTICKED | NUMBER | TEXT | DATE | CONSTANT) -> leaf
    | "(" either ")" -> unary
    | "(" either "," [either ("," either)*] ")" -> listing
    | "[" either ("," either)* "]" -> listing
    | NAME "(" [argument ("," argument)*] ")" -> call
!?argument: either | NAME "=" either -> keyword

TILDE: "~"
CONSTANT.2: /(TRUE|FALSE|True|False|Inf|NA|None)(?![\w.])/
DATE.3: /[0-9]{4}-[0-9]{2}-[0-9]{2}(?![\w.])/
NUMBER.2: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?L?(?![\w.])/
NAME: /(splines::|stats::|base::|survival::)?([^\W\d]|\.)[\w.]*/
BACKTICKED: /`([^`\\]|\\.)+`/
TEXT: /"([^"\\]|\\.)*"|'([^'\\]|\\.)*'/
%ignore /\s+/
"""
_SYNONYMS = {
    **{"or": "|", "||": "|", "and": "&", "&&": "&", "not": "!", "%in%": "in", "**": "^"},
    **{"True": "TRUE", "False": "FALSE", "None": "NA"},
}
_ESCAPE = re.compile(r"\\(?:[uU]\{([0-9a-fA-F]{1,6})\}|u([0-9a-fA-F]{4})|(.))")
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", **{each: each for each in "\\\"'`"}}
_SHOWN = 30
"""How many characters an error shows on each side of its place."""


class Syntax(NamedTuple):
    op: str
    """An operator as R spells it, or name, number, text, date, constant, call or keyword."""
    at: int
    parts: tuple["Syntax", ...] = ()
    text: str = ""


class Fault(Exception):
    """At a place in the text."""

    def __init__(self, at: int, cause: str) -> None:
        self.at, self.cause = at, cause


@contextmanager
def placed(at: int) -> Iterator[None]:
    """Gives a place to what the trees themselves refuse."""
    try:
        yield
    except InputError as error:
        raise Fault(at, str(error)) from None


@contextmanager
def reading(flag: str, text: str) -> Iterator[Syntax]:
    """The text's syntax. A fault, in it or in what is made of it, is shown in its place."""
    if not text.strip():
        raise InputError(f"{flag} is empty; leave it out, or write one.")
    limits.check(len(text), limits.MOST_CHARACTERS, "characters")
    try:
        yield _parse(text)
    except Fault as fault:
        start, end = max(fault.at - _SHOWN, 0), fault.at + _SHOWN
        before = "..." * (start > 0) + text[start : fault.at]
        line = before + text[fault.at : end] + "..." * (end < len(text))
        line = "".join(each if each.isprintable() else " " for each in line)
        cause = f"{flag}, at character {fault.at + 1}: {printable(fault.cause)}"
        raise MarkedError(f"{cause}\n  {line}\n  {' ' * len(before)}^") from None


def _parse(text: str) -> Syntax:
    if broken := re.search("[\ud800-\udfff]", text):
        raise Fault(broken.start(), "this is not UTF-8; check the terminal's encoding.")
    try:
        tree = cast(Syntax, _parser().parse(text))
    except UnexpectedCharacters as error:
        raise Fault(error.pos_in_stream or 0, _about_character(error.char)) from None
    except UnexpectedToken as error:
        if error.token.type != "$END":
            raise Fault(error.token.start_pos or 0, _about_token(error.token)) from None
        unclosed = text.count("(") > text.count(")") or text.count("[") > text.count("]")
        advice = "close the bracket" if unclosed else "something must follow"
        raise Fault(len(text.rstrip()), f"it ends too soon; {advice}.") from None
    _check_size(tree)
    return tree


def _check_size(tree: Syntax) -> None:
    """Before anything recurses. The trees then count more closely."""
    waiting, count = [(tree, 0)], 0
    while waiting:
        syntax, depth = waiting.pop()
        with placed(syntax.at):
            limits.check(count := count + 1, limits.MOST_NODES, "operations")
            limits.check(depth // 2, limits.MOST_DEPTH, "levels of nesting")
        first = 0 if is_binary(syntax) else 1
        waiting += ((each, depth + (1 if n else first)) for n, each in enumerate(syntax.parts))


def is_binary(syntax: Syntax) -> bool:
    return len(syntax.parts) == 2 and syntax.op != "call"


def _about_character(character: str) -> str:
    if character in "\"'`":
        return f"this {character} is never closed, or holds nothing."
    if character in "‘’“”":
        return "this is a curly quote; use straight ones."
    odd = f'"{character}"' if character.isprintable() else "this character"
    return f"{odd} has no meaning here; put a column's name in `backticks`, and text in quotes."


def _about_token(token: Token) -> str:
    if token == "=":
        return "to compare, write ==."
    if token in ("==", "!=", "<", "<=", ">", ">="):
        return (
            "a comparison takes one value on each side; join two with and, as in 1 < x and x < 9."
        )
    if token.type in ("NAME", "BACKTICKED", "NUMBER", "TEXT", "DATE", "CONSTANT"):
        return "an operator is missing before this; a name with spaces goes in `backticks`."
    return f'"{token}" cannot come here; if it is a column\'s name, put it in `backticks`.'


def _unquoted(token: Token) -> str:
    def meaning(match: re.Match[str]) -> str:
        code = int(match[1] or match[2] or "0", 16)
        if 0 < code < 0xD800 or 0xDFFF < code < 0x110000:
            return chr(code)
        if match[3] not in _ESCAPED:
            raise Fault(_at(token) + 1 + match.start(), "for a backslash, write two.")
        return _ESCAPED[match[3]]

    return _ESCAPE.sub(meaning, token[1:-1])


def _at(token: Token) -> int:
    return token.start_pos or 0


class _Builder(Transformer[Token, Syntax]):
    """lark calls these as it reduces, so no depth makes it recurse."""

    def leaf(self, parts: list[Token]) -> Syntax:
        (token,) = parts
        if token.type == "BACKTICKED":
            return Syntax("name", _at(token), text=as_read(_unquoted(token)))
        if token == ".":
            return Syntax(".", _at(token))
        text = _unquoted(token) if token.type == "TEXT" else _SYNONYMS.get(token, str(token))
        if token.type == "NAME":
            text = str(token)
        return Syntax(token.type.lower(), _at(token), text=as_read(text))

    def unary(self, parts: list[Any]) -> Syntax:
        sign = parts[0]
        op = {"-": "negative", "+": "positive"}.get(sign) or _SYNONYMS.get(sign, str(sign))
        return Syntax(op, _at(sign), (parts[1],))

    def binary(self, parts: list[Any]) -> Syntax:
        left, sign, right = parts
        operands = (right,) if left is None else (left, right)
        return Syntax(_SYNONYMS.get(sign, str(sign)), _at(sign), operands)

    def not_in(self, parts: list[Any]) -> Syntax:
        left, no, within, right = parts
        return Syntax("!", _at(no), (self.binary([left, within, right]),))

    def is_missing(self, parts: list[Any]) -> Syntax:
        operand, verb, no, word = parts
        if word.lower() not in ("missing", "na", "null", "none"):
            raise Fault(_at(word), 'write "is missing" or "is not missing"; to compare, write ==.')
        test = Syntax("call", _at(verb), (operand,), "is.na")
        return test if no is None else Syntax("!", _at(no), (test,))

    def listing(self, parts: list[Any]) -> Syntax:
        return self.call([parts[0].update(value="c"), *parts])

    def call(self, parts: list[Any]) -> Syntax:
        operands = tuple(each for each in parts if isinstance(each, Syntax))
        return Syntax("call", _at(parts[0]), operands, str(parts[0]).rpartition("::")[2])

    def keyword(self, parts: list[Any]) -> Syntax:
        return Syntax("keyword", _at(parts[0]), (parts[2],), str(parts[0]))


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", lexer="basic", transformer=_Builder())
