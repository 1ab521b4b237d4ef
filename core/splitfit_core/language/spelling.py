"""Names, text and numbers as R writes them."""

import re

_PLAIN_NAME = re.compile(r"([^\W\d_]|\.(?!\d))[\w.]*")
_RESERVED = {
    *("if", "else", "repeat", "while", "function", "for", "next", "break", "in", "."),
    *("TRUE", "FALSE", "NULL", "Inf", "NaN", "NA"),
    # R has none of these, but the parser does.
    *("and", "or", "not", "is", "True", "False", "None"),
}
_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\t": "\\t", "\r": "\\r"}


def name(column: str) -> str:
    plain = _PLAIN_NAME.fullmatch(column) and column not in _RESERVED
    return column if plain else text(column, "`")


def text(value: str, quote: str = '"') -> str:
    """Nothing in it can end the quotation, or steer a terminal."""
    escapes = _ESCAPES | {quote: "\\" + quote}
    inside = (escapes.get(c) or (c if c.isprintable() else f"\\U{{{ord(c):x}}}") for c in value)
    return quote + "".join(inside) + quote


def number(value: float) -> str:
    """The shorter of the fixed and the scientific form, with the digits that tell it apart."""
    for digits in range(17):
        if float(scientific := f"{value:.{digits}e}") == value:
            break
    fixed = f"{value:.{max(digits - int(scientific.partition('e')[2]), 0)}f}"
    return fixed if len(fixed) <= len(scientific) else scientific
