"""A term is a function of a model's features. It gives the design one column or more, by name."""

from collections.abc import Container, Sequence
from itertools import product

from msgspec import Struct

from splitfit_core.columns.bases import Basis


class _OfOneFeature(Struct, frozen=True):
    column: str

    @property
    def label(self) -> str:
        return self.column

    @property
    def features(self) -> tuple[str, ...]:
        return (self.column,)


class IdentityTerm(_OfOneFeature, frozen=True):
    @property
    def names(self) -> list[str]:
        return [self.column]


class IndicatorTerm(_OfOneFeature, frozen=True):
    levels: tuple[str, ...]
    """All of the column's but the baseline, if it has one."""
    has_baseline: bool

    @property
    def names(self) -> list[str]:
        return [f"{self.column}={level}" for level in self.levels]


class BasisTerm(_OfOneFeature, frozen=True):
    basis: Basis

    @property
    def names(self) -> list[str]:
        if self.basis.size == 1:
            return [self.column]
        return [f"{self.column}{number + 1}" for number in range(self.basis.size)]


MainTerm = IdentityTerm | IndicatorTerm | BasisTerm


class InteractionTerm(Struct, frozen=True):
    """The products of its parts' columns, of which the first varies fastest."""

    parts: tuple[MainTerm, ...]

    @property
    def label(self) -> str:
        return ":".join(self.features)

    @property
    def features(self) -> tuple[str, ...]:
        return tuple(part.column for part in self.parts)

    @property
    def names(self) -> list[str]:
        backwards = product(*(part.names for part in reversed(self.parts)))
        return [":".join(reversed(names)) for names in backwards]


Term = MainTerm | InteractionTerm


class Crossing(Struct, frozen=True, omit_defaults=True):
    """A formula's term, by name, so that it outlasts a change in its features' levels."""

    features: tuple[str, ...]
    all_levels: tuple[str, ...] = ()
    """The factors among them whose baseline gets a column too."""


def crossings_of(
    terms: Sequence[tuple[str, ...]], factors: Container[str], *, intercept: bool
) -> tuple[Crossing, ...]:
    """R's rule: a factor drops its baseline if an earlier term holds the rest of its own.

    Without an intercept, the first factor of all keeps it too.
    """
    crossings, earlier, spanned = [], [set[str]()], intercept
    for term in terms:
        whole = []
        for name in (name for name in term if name in factors):
            rest = set(term) - {name}
            if not spanned or not any(rest <= other for other in earlier):
                whole.append(name)
            spanned = True
        crossings.append(Crossing(term, tuple(whole)))
        earlier.append(set(term))
    return tuple(crossings)
