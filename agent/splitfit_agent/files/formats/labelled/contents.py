"""What the reader's process hands back."""

from typing import Literal

from msgspec import Struct

from splitfit_core.errors import InputError

Kind = Literal["dta", "sav", "sas7bdat", "xport"]


class Variable(Struct):
    name: str
    values: bytes | list[str | None]
    """Numbers are float64, and NaN where they are missing in any way."""
    labels: list[tuple[float | str, str]]
    """Without those of the values that are declared missing."""
    display: str
    """Its format, such as %td, which alone says that a number is a date."""
    is_single: bool
    """Whether it was stored as float32."""


class Contents(Struct):
    variables: list[Variable]
    encoding: str


def damaged(package: str) -> InputError:
    return InputError(f"its {package} data is damaged or cut short; copy or save it again.")
