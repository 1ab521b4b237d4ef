"""How an option is declared: as a field, annotated with its help and its range.

The flag, the Python keyword, the range check and the field on the wire all come from that.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from inspect import signature
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from splitfit_core.errors import InputError
from splitfit_core.text import either


class Range(NamedTuple):
    words: str
    holds: Callable[[float], bool]

    def check(self, name: str, value: float | None) -> None:
        if value is not None and not self.holds(value):
            raise InputError(f"{name} must be {self.words}, but is {value}.")


NOT_NEGATIVE = Range("finite and not negative", lambda x: 0 <= x < math.inf)
POSITIVE = Range("finite and above 0", lambda x: 0 < x < math.inf)
FRACTION = Range("between 0 and 1", lambda x: 0 < x < 1)
FROM_0 = Range("from 0 to 2^31", lambda n: 0 <= n < 2**31)
FROM_1 = Range("from 1 to 2^31", lambda n: 1 <= n < 2**31)


@dataclass(frozen=True, eq=False)
class Option:
    help: str
    within: Range | None = None
    metavar: str = ""
    """By default X, N, NAME or A,B, as the type suggests."""
    flag: str = ""
    """By default the name, with hyphens."""

    # These are the field's, unless the user says the option in another form than it is stored.
    name: str = ""
    takes: Any = None
    default: Any = ...

    def check(self, value: Any, called: str = "") -> None:
        called = called or flag(self.name)
        if self.within is not None:
            self.within.check(called, value)
        if get_origin(self.takes) is Literal and value not in get_args(self.takes):
            raise InputError(f"{called} takes {either(get_args(self.takes))}.")


@cache
def options_of(*concerns: type) -> dict[str, Option]:
    """By name, in the order of their declaration. A struct in the annotation adds its own."""
    return {option.name: option for concern in concerns for option in _declared(concern)}


def flag(field: str) -> str:
    return "--" + field.replace("_", "-")


def check_ranges(struct: Any, named: Callable[[str], str] = flag) -> None:
    for name, option in options_of(struct.__class__).items():
        if name in struct.__struct_fields__:
            option.check(getattr(struct, name), named(name))


def _declared(concern: type) -> Iterator[Option]:
    for field in signature(concern).parameters.values():
        if get_origin(field.annotation) is not Annotated:
            continue
        stored, *notes = get_args(field.annotation)
        default = None if field.default is field.empty else field.default
        for note in notes:
            if not isinstance(note, Option):
                yield from _declared(note)
                continue
            yield replace(
                note,
                name=note.name or field.name,
                takes=note.takes or (Sequence[str] if stored == tuple[str, ...] else stored),
                default=default if note.default is ... else note.default,
            )
