"""Whether one model's columns span another's, by the algebra of their terms.

A term spans products of pieces, one of each of its variables. A factor is its contrasts, and the
constant too if it keeps all its levels. A polynomial is its powers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, permutations, product

from splitfit.outputs.comparison.candidate import Candidate, bare
from splitfit_core.columns.coding import Feature, quoted
from splitfit_core.columns.terms import IndicatorTerm, InteractionTerm, MainTerm, Term
from splitfit_core.errors import InputError
from splitfit_core.language.expression import Expression
from splitfit_core.language.variable import Variable


@dataclass(frozen=True)
class Piece:
    of: Expression | None
    """None for the site."""
    power: float = 0
    """0 for a factor or a spline."""
    coded: Feature | None = None
    """All but a plain power are spanned only up to a constant, which their coding chooses."""
    cut: Variable | None = None

    def spans(self, other: "Piece") -> bool:
        """With a constant beside it."""
        basis = self.coded.basis if self.coded else None
        if self.coded and self.coded.levels and not self.cut:
            # Each value is a level, so any function of them is spanned.
            return self.of == other.of or bool(
                self.of and other.of and (self.of.column,) == other.of.columns
            )
        if self.of != other.of:
            return False
        if self.cut:
            finer, coarser = self.cut, other.cut
            return bool(
                coarser and coarser.right == finer.right and {*coarser.breaks} <= {*finer.breaks}
            )
        if basis and basis.kind == "ns":
            inner = other.coded.basis if other.coded else None
            if inner and inner.kind == "ns" and inner.knots:
                knots = {*inner.knots, *inner.boundary}
                return knots <= {*basis.knots, *basis.boundary}
            return other.power == 1 or bool(inner and inner.kind == "ns")
        return self.power == other.power


Product = frozenset[Piece]
"""The empty one is the constant."""


def check_columns(small: Candidate, large: Candidate) -> None:
    read = {name for each in large.variables for name in each.of.columns}
    own = dict.fromkeys(name for each in small.variables for name in each.of.columns)
    if lacking := [name for name in own if name not in read]:
        raise _not_nested(small, large, lacking)


def check_terms(small: Candidate, large: Candidate) -> None:
    spanned = {each for _, products in _terms(large) for each in products}
    lacking = [
        label
        for label, products in _terms(small)
        if not all(_is_spanned(each, spanned) for each in products)
    ]
    if lacking:
        raise _not_nested(small, large, lacking)


def _not_nested(small: Candidate, large: Candidate, lacking: list[str]) -> InputError:
    knots = any(name.startswith("ns(") for name in lacking)
    return InputError(
        f'the models are not nested: "{small.name}" has {quoted(lacking)}, which "{large.name}" '
        f'does not contain. Refit "{large.name}" with all of the other\'s terms'
        f"{' and knots' * knots}, or weigh the two by their AIC, if they used the same rows."
    )


def _is_spanned(wanted: Product, spanned: set[Product]) -> bool:
    if wanted in spanned:
        return True
    for whole in (each for each in spanned if len(each) == len(wanted)):
        inexact, missing = whole - wanted, wanted - whole
        orders = (zip(order, missing, strict=True) for order in permutations(inexact))
        if all(any(ours.spans(theirs) for ours in inexact) for theirs in missing) and any(
            all(ours.spans(theirs) for ours, theirs in order) for order in orders
        ):
            # Each of those pieces needs a constant beside it.
            fewer = (
                each for size in range(len(inexact)) for each in combinations(inexact, size + 1)
            )
            if all(whole.difference(each) in spanned for each in fewer):
                return True
    return False


def _terms(model: Candidate) -> Iterator[tuple[str, list[Product]]]:
    if model.model.options.intercept:
        yield "the intercept", [frozenset()]
    for term, _ in model.model.coding.terms():
        yield term.label, _products(model, term)


def _products(model: Candidate, term: Term) -> list[Product]:
    parts = term.parts if isinstance(term, InteractionTerm) else (term,)
    chosen = product(*(_pieces(model, part) for part in parts))
    return [frozenset(filter(None, pieces)) for pieces in chosen]


def _pieces(model: Candidate, part: MainTerm) -> list[Piece | None]:
    """None is the constant."""
    feature = model.model.coding.by_name.get(part.column) or Feature(part.column)
    variable = model.variable(feature)
    of = bare(variable.of) if variable else None
    if isinstance(part, IndicatorTerm):
        cut = variable if variable and variable.function == "cut" else None
        contrasts = [Piece(of, coded=feature, cut=cut)] * (
            len(part.levels) > (not part.has_baseline)
        )
        return [*contrasts, *[None] * (not part.has_baseline)]
    assert of is not None
    if (basis := feature.basis) is None:
        # The mean that fills a square is not the square of a mean.
        return [_power(of) if feature.fill is None else Piece(of, 1)]
    if basis.kind == "ns":
        return [Piece(of, coded=feature)]
    coded = None if basis.kind == "raw" else feature
    return [Piece(of, power + 1, coded) for power in range(basis.size)]


def _power(of: Expression) -> Piece:
    if [node.op for node in of.nodes[-2:]] == ["number", "^"] and of.nodes[-2].number:
        return Piece(Expression(of.nodes[:-2]), of.nodes[-2].number)
    return Piece(of, 1)
