"""A table's rows as a data frame."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, get_args

from msgspec import Struct
from msgspec.structs import astuple, fields

if TYPE_CHECKING:
    import polars as pl


def frame_of(kind: type[Struct], rows: Iterable[Struct]) -> "pl.DataFrame":
    """A column has its field's type even if all its cells are empty."""
    import polars as pl

    def type_of(annotation: object) -> type:
        options = (annotation, *get_args(annotation))
        return next((number for number in (float, int) if number in options), str)

    schema = {field.name: type_of(field.type) for field in fields(kind)}
    return pl.DataFrame(list(map(astuple, rows)), schema=schema, orient="row")
