"""How large a formula or a filter may be. Whoever builds or accepts a tree checks these."""

from splitfit_core.errors import InputError

MOST_CHARACTERS = 50_000
"""Of the text, and of all the names and levels in one tree."""
MOST_NODES = 4_000
MOST_BYTES = 500_000
"""On the wire. No tree within the other limits comes near this."""
MOST_DEPTH = 40
"""A chain such as a + b + c counts as one level, since nothing is nested in it."""
MOST_TERMS = 1_000
"""Beside one for each column that a dot stands for."""
MOST_FACTORS = 100_000
"""The variables of all terms together."""
MOST_PRODUCTS = 200_000
"""Of two terms, in a whole expansion. This bounds its time."""
MOST_DEGREE = 20
MOST_KNOTS = 100
"""Or breaks."""


def check(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(f"a formula or a filter may have at most {most:,} {what}; simplify it.")
