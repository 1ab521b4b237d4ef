"""A term is a function of a file's columns. It gives the design one column or more, by name."""

from msgspec import Struct


class IdentityTerm(Struct, frozen=True):
    column: str

    @property
    def names(self) -> list[str]:
        return [self.column]


class IndicatorTerm(Struct, frozen=True):
    column: str
    levels: tuple[str, ...]
    """All of the column's but the baseline."""
    has_baseline: bool

    @property
    def names(self) -> list[str]:
        return [f"{self.column}={level}" for level in self.levels]


Term = IdentityTerm | IndicatorTerm
