"""What a comparison reads from one model's file."""

from dataclasses import dataclass
from functools import cached_property

from splitfit_core.columns.coding import Feature
from splitfit_core.columns.formulas import SITE
from splitfit_core.language.expression import Expression
from splitfit_core.language.variable import Variable
from splitfit_core.results.model import Inference, ModelResult
from splitfit_core.results.shown.wording import formula_of


@dataclass(frozen=True)
class Candidate:
    name: str
    model: ModelResult
    beside_random: bool = False
    """Whether any of the models has a random intercept, so that only likelihoods compare."""

    @property
    def inference(self) -> Inference:
        assert self.model.inference is not None
        return self.model.inference

    @property
    def parameters(self) -> int:
        variances = bool(self.model.options.random_intercept)
        return len(self.inference.terms) + len(self.inference.thresholds) + variances

    @property
    def misfit(self) -> float:
        """A negative binomial's deviance is at its own θ, so two cannot be subtracted."""
        likelihood = self.inference.log_likelihood
        if (self.beside_random or self.inference.theta is not None) and likelihood is not None:
            return -2 * likelihood
        return self.inference.deviance

    @property
    def dispersion(self) -> float | None:
        inference = self.inference
        if self.beside_random:
            return None
        if self.model.loss == "squared":  # Files of the first release do not store it.
            return inference.deviance / inference.degrees_of_freedom
        return inference.dispersion

    @property
    def classes(self) -> object:
        """What the likelihood depends on: swapping two classes changes only signs."""
        coding = self.model.coding
        if self.model.options.event:
            return frozenset(coding.positive)
        if self.model.thresholds:
            return min(coding.classes, coding.classes[::-1])
        return {frozenset(each) for each in (coding.classes, coding.positive, coding.negative)}

    @property
    def offsets(self) -> frozenset[Expression]:
        spec = self.model.options
        if spec.formula and spec.formula.offsets:
            return frozenset(spec.formula.offsets)
        return frozenset([Expression.of_column(spec.offset)] if spec.offset else [])

    @cached_property
    def written(self) -> dict[str, Variable]:
        """The formula's variables by name."""
        steps = self.model.options.formula.steps if self.model.options.formula else ()
        return {s.variable.name: s.variable for s in steps if s.variable and s.op == "variable"}

    def variable(self, feature: Feature) -> Variable | None:
        """None for the sites' effects."""
        if feature.name == SITE and self.model.options.site_effects:
            return None
        return self.written.get(feature.name) or Variable(Expression.of_column(feature.name))

    @cached_property
    def variables(self) -> list[Variable]:
        return list(filter(None, map(self.variable, self.model.coding.each_feature())))

    @property
    def formula(self) -> str:
        """As fitted: a dot is spelled out, and the sites' effects are a term."""
        spec, coding = self.model.options, self.model.coding
        labels = [term.label for term, _ in coding.terms()]
        if spec.formula and not spec.formula.has_dot:
            return formula_of(spec, str(spec.formula) + f" + {SITE}" * spec.site_effects)
        offsets = sorted(f"offset({each})" for each in self.offsets)
        terms = " + ".join(["0"] * (not spec.intercept) + labels + offsets) or 1
        response = spec.formula.response if spec.formula else spec.target
        return formula_of(spec, f"{response} ~ {terms}")


def bare(expression: Expression) -> Expression:
    """Without brackets or I(), so that two ways to write it are equal."""
    return Expression(tuple(node for node in expression.nodes if node.op not in ("I", "(")))
