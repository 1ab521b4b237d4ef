"""How columns become a design matrix: what each site reports, and what all then share."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from splitfit_core.arrays import digest, without_defaults
from splitfit_core.columns.bases import Basis
from splitfit_core.columns.clearance import Clearance
from splitfit_core.columns.numbered import Numbered
from splitfit_core.columns.tensors import TensorSpec
from splitfit_core.columns.terms import (
    BasisTerm,
    Crossing,
    IdentityTerm,
    IndicatorTerm,
    InteractionTerm,
    MainTerm,
    Term,
)
from splitfit_core.errors import InputError

MOST_LEVELS_UNASKED = 100
"""Text with more values than this is likelier IDs than categories, and needs --categorical."""

MOST_LEVELS = 10_000
"""Every level is a dense column at every site."""

NO_BASELINE = ""
"""A first level that no cell has, so that each true level gets a column."""

_WHOLE_NUMBER = re.compile(r"[-+]?[0-9]{1,300}")
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")


class Feature(Struct, frozen=True, omit_defaults=True):
    """A file's column or a formula's variable, and how a model reads it."""

    name: str
    levels: tuple[str, ...] = ()
    """Empty for numbers. Otherwise the first is the baseline, which gets no column."""
    fill: float | None = None
    """The number that stands in for a missing one. With none, such a row is left out."""
    basis: Basis | None = None

    @property
    def has_baseline(self) -> bool:
        return self.levels[:1] != (NO_BASELINE,)

    @property
    def term(self) -> MainTerm:
        if self.basis is not None:
            return BasisTerm(self.name, self.basis)
        if not self.levels:
            return IdentityTerm(self.name)
        return IndicatorTerm(self.name, self.levels[1:], self.has_baseline)

    def term_in(self, crossing: Crossing) -> MainTerm:
        if self.name in crossing.all_levels and self.has_baseline:
            return IndicatorTerm(self.name, self.levels, has_baseline=False)
        return self.term

    @property
    def columns(self) -> list[str]:
        return self.term.names


class Description(Struct, frozen=True):
    """A site's answer to the first round, the one reply that is not summed."""

    features: tuple[Feature, ...]
    classes: tuple[str, ...] = ()
    """The target's values at this site, if the loss takes classes."""
    unnamed: tuple[str, ...] = ()
    """The features that are text, but of which the site may name no level."""
    withholds: bool = False
    """Whether the site's policy keeps rare levels and classes back, if it has any."""
    curvature: bool = True
    """Whether the site's policy lets its curvature be summed."""
    numbered: Numbered | None = None
    """In place of `features`, the range of a sparse table's columns."""
    has_target: bool = False
    dropped: tuple[str, ...] = ()
    """Under a split by columns: whether the target is here, and which of `drop` are.

    For a summary, `dropped` holds the columns that the site cannot or may not show.
    """
    size: int = 0
    """In place of `features`, the number of variables of what the site has installed."""
    tensors: tuple[TensorSpec, ...] = ()
    """In place of `features`, those of the site's network, in order of name."""
    held_out: bool = False
    """Whether the site has rows to score its network on."""
    revision: int = 0
    """Of the protocol: the lower of the site's and the coordinator's."""
    categorical: tuple[str, ...] = ()
    """The columns whose container says that they hold levels."""
    id_matching: int = 0
    """Under a split by columns, the loosest of `spellings.ID_KEYS` that keeps its IDs apart."""
    shares: bool = False
    """In place of `classes`: the target is shares of successes, not all of them 0 or 1."""
    withholds_scores: bool = False
    """Whether the site's policy keeps back the histograms of held-out scores."""
    joins_batches: bool = False
    """Whether the site's policy makes it train a network on larger batches than its own."""
    min_level_rows: int = 1
    """The fewest rows that the site's policy allows in a cell."""
    rare_columns: bool = False
    """Whether its features are exempt from that, as those of a sparse table may be."""
    max_honest: float | None = None
    """The largest share of sites that it trusts to add noise, if the job's is larger."""
    warnings: tuple[str, ...] = ()
    """Of the layers of its network."""

    def for_revision(self, revision: int) -> "Description":
        """As a coordinator of that revision can read it."""
        if revision >= 1:
            return replace(self, revision=min(self.revision, revision))
        if self.shares:
            raise InputError(
                "the target is shares of successes, which the coordinator is too old to fit; "
                "upgrade it, or give --positive if the target is classes."
            )
        features = tuple(
            replace(each, levels=_by_value(each.levels, f'column "{each.name}"'))
            for each in self.features
        )
        if self.id_matching:
            raise _merged_by_coordinator("the ID column")
        classes = _by_value(self.classes, "the target")
        known = replace(self, revision=0, categorical=(), withholds_scores=False)
        known = replace(known, joins_batches=False, min_level_rows=1, rare_columns=False)
        return replace(known, features=features, classes=classes, max_honest=None, warnings=())


class Coding(Struct, frozen=True, dict=True):
    """The columns of every site's design matrix, in order, and the classes that are y = 1 or 0."""

    features: tuple[Feature, ...]
    positive: tuple[str, ...] = ()
    negative: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    """All of them, for the multinomial loss."""
    numbered: Numbered | None = None
    """In place of `features`."""
    shares: bool = False
    """In place of classes: y is the target itself, a share of successes."""
    clearance: Clearance | None = None
    """Set if the sites have pooled their counts. It is no part of a model."""
    crossings: tuple[Crossing, ...] = ()
    """A formula's terms. Without one, each feature is a term."""

    @cached_property
    def digest(self) -> bytes:
        return digest(without_defaults(self))

    @cached_property
    def width(self) -> int:
        return len(self.columns) if self.numbered is None else self.numbered.count

    @property
    def columns(self) -> list[str]:
        """The design's, not a file's. Of millions, `width` and `columns_at` do not list all."""
        if self.numbered is not None:
            return list(map(str, self.numbered.numbers().tolist()))
        return list(self._listed)

    @cached_property
    def _listed(self) -> tuple[str, ...]:
        return tuple(name for term, _ in self.terms() for name in term.names)

    @property
    def number_columns(self) -> list[str]:
        """The listed features that have no levels."""
        return [feature.name for feature in self.features if not feature.levels]

    @property
    def numbers(self) -> int:
        """How many features have no levels."""
        return len(self.number_columns) if self.numbered is None else self.width

    def number_places(self) -> Sequence[int]:
        """For each of `number_columns`, the first column of the design that it has a part in."""
        if self.numbered is not None:
            return range(self.width)
        first: dict[str, int] = {}
        for term, at in self.terms():
            for name in term.features:
                first.setdefault(name, at.start)
        return [first[name] for name in self.number_columns]

    @cached_property
    def by_name(self) -> dict[str, Feature]:
        return {feature.name: feature for feature in self.features}

    @property
    def unsettled(self) -> list[Feature]:
        """Those whose basis has yet to be found from the pooled rows."""
        return [each for each in self.features if each.basis and not each.basis.is_settled]

    @property
    def references(self) -> dict[str, str]:
        """Each factor's baseline, if some term leaves that out."""
        terms = [term for term, _ in self.terms()] if self.features else []
        parts = (p for t in terms for p in (t.parts if isinstance(t, InteractionTerm) else [t]))
        contrasts = (
            part for part in parts if isinstance(part, IndicatorTerm) and part.has_baseline
        )
        return {part.column: self.by_name[part.column].levels[0] for part in contrasts}

    @property
    def all_classes(self) -> tuple[str, ...]:
        return self.classes or self.negative + self.positive

    def filled(self, fills: Iterable[float]) -> "Coding":
        """`fills` has one for each of `number_columns`."""
        fill_of = dict(zip(self.number_columns, fills, strict=True))
        features = tuple(replace(each, fill=fill_of.get(each.name)) for each in self.features)
        return replace(self, features=features)

    def columns_at(self, places: NDArray[np.intp]) -> list[str]:
        if self.numbered is not None:
            return list(map(str, self.numbered.numbers()[places].tolist()))
        return [self._listed[place] for place in places.tolist()]

    def each_feature(self) -> Iterator[Feature]:
        """Listed or numbered."""
        yield from self.features if self.numbered is None else map(Feature, self.columns)

    def terms(self) -> Iterator[tuple[Term, slice]]:
        """Each term of the model, and its columns' places in the design."""
        end, own = 0, (feature.term for feature in self.each_feature())
        for term in map(self._crossed, self.crossings) if self.crossings else own:
            start, end = end, end + len(term.names)
            yield term, slice(start, end)

    def _crossed(self, crossing: Crossing) -> Term:
        parts = tuple(self.by_name[name].term_in(crossing) for name in crossing.features)
        return parts[0] if len(parts) == 1 else InteractionTerm(parts)


def spanning_a_constant(features: Iterable[Feature]) -> tuple[Feature, ...]:
    """For a model with no intercept: the first feature with levels keeps them all, as in R."""
    listed = list(features)
    for place, feature in enumerate(listed):
        if any(feature.levels):
            listed[place] = replace(feature, levels=(NO_BASELINE, *feature.levels))
            break
    return tuple(listed)


def _by_value(levels: tuple[str, ...], column: str) -> tuple[str, ...]:
    merged = in_order(map(canonical, levels))
    if len(merged) < len(levels):
        raise _merged_by_coordinator(column)
    return merged


def _merged_by_coordinator(column: str) -> InputError:
    return InputError(
        f"{column} spells one number in two ways, which this coordinator would merge; upgrade "
        "the coordinator, or spell them alike if they are the same."
    )


def is_number(level: str) -> bool:
    return _NUMBER.fullmatch(level) is not None and math.isfinite(float(level))


def canonical(level: str) -> str:
    """One spelling for each number, so that 1 at one site is the same level as 1.0 at another."""
    # Whole numbers avoid float64, which would merge long codes that differ in their last digits.
    if _WHOLE_NUMBER.fullmatch(level):
        return str(int(level))
    if not is_number(level):
        return level
    number = float(level)
    return str(int(number)) if number.is_integer() else repr(number)


def folded(text: str) -> str:
    """What is left of a name or a level without its spaces and letter case."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def in_order(levels: Iterable[str]) -> tuple[str, ...]:
    """The distinct levels: by value if all are numbers, and otherwise by their folded text."""
    ordered = sorted(set(levels), key=lambda level: (folded(level), level))
    if all(map(is_number, ordered)):
        ordered.sort(key=float)
    return tuple(ordered)


def quoted(names: Iterable[str], most: int = 6) -> str:
    """Names or values for a message, which stays short however many and long they are."""
    listed = list(names)
    shown = ", ".join(f'"{name[:80]}{"..." * (len(name) > 80)}"' for name in listed[:most])
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most} more"
