"""Training from the sites' first weights to the held-out scores."""

import math
from collections.abc import Mapping

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from splitfit_coordinator.methods.network import first_weights, replies, report
from splitfit_coordinator.methods.network.aggregator import Aggregator
from splitfit_coordinator.methods.network.agreement import agree
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding, Description
from splitfit_core.columns.tensors import MOVING, TensorSpec, length
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, blocks, fixed512
from splitfit_core.job.training import DEFAULT_ROUNDS, Training
from splitfit_core.results.model import Progress
from splitfit_core.results.network import HeldOut, NetworkResult

# ρ times the reach of a round's steps is the share of its error that a dual corrects in a round.
_DEFAULT_PULL = 0.1


class Trainer(Struct, tag=True):
    """The model is in the open round's query and nowhere else, so a checkpoint holds it once."""

    spec: FitSpec
    sites: tuple[str, ...]
    tensors: tuple[TensorSpec, ...]
    without_held_out: tuple[str, ...]
    rho: float
    aggregator: Aggregator = field(name="consensus")
    frozen: NDArray[np.uint32]
    rows: float = 0.0
    trained: int = 0
    withholding: tuple[str, ...] = ()
    """Those of `without_held_out` that do hold rows out, but too few."""
    joining: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    """For the result."""

    @staticmethod
    def begin(spec: FitSpec, descriptions: Mapping[str, Description]) -> "Trainer":
        terms, sites, tensors = spec.training, tuple(sorted(descriptions)), agree(descriptions)
        assert terms is not None
        if (terms.sample or 0) > len(sites):
            raise InputError(f"sample is {terms.sample}, more than the job's {len(sites)} sites.")
        rho = spec.rho or _DEFAULT_PULL / terms.reach
        if terms.fedavg:
            aggregator = Aggregator(tensors, spec.l1, spec.l2, terms.reach, None)
        else:
            dual = np.zeros(length(tensors, "parameters"), np.float32)
            aggregator = Aggregator(tensors, spec.l1, spec.l2, 1 / rho, dual)
        without = tuple(site for site in sites if not descriptions[site].held_out)
        frozen = np.zeros(length(tensors, "frozen"), np.uint32)
        trainer = Trainer(spec, sites, tensors, without, rho, aggregator, frozen)
        trainer.withholding = tuple(site for site in sites if descriptions[site].withholds)
        trainer.joining = tuple(site for site in sites if descriptions[site].joins_batches)
        return trainer

    @property
    def terms(self) -> Training:
        assert self.spec.training is not None
        return self.spec.training

    def first_query(self) -> Query:
        return first_weights.query(self)

    def advance(self, answer: Answer) -> tuple[Progress | None, Query | NetworkResult]:
        asked, sums, round = answer.asked, answer.sums, answer.round
        if asked.step == "start":
            return None, self._train(first_weights.read(self, answer), round + 1)
        model = {str(role): asked.arrays[role] for role in MOVING}
        if asked.step == "evaluate" and sums.get("overflows"):
            return None, report.result(self, model, None).with_warnings(
                "Nothing was scored: at some site the held-out loss is not finite, or fewer "
                'held-out rows have a target than the rule "min_rows" of its policy asks for.'
            )
        if asked.step == "evaluate":
            return None, report.result(self, model, _held_out(sums))
        progress = self._update(model, replies.read(answer), round)
        if self.trained < (self.spec.max_rounds or DEFAULT_ROUNDS):
            return progress, self._train(model, round + 1)
        # A sum to which few sites add anything would show their scores.
        if self.without_held_out:
            return progress, report.result(self, model, None)
        scores = map(fixed512, ("rows", "loss", "classified", "correct", "overflows"))
        return progress, Query("evaluate", Coding(()), model, Layout(tuple(scores)))

    def _train(self, model: Arrays, round: int) -> Query:
        arrays = {"rows": np.array(self.rows), "rho": np.array(self.rho), **model}
        reply = replies.layout(self.tensors)
        sampled = self.terms.sampled(self.sites, round)
        return Query("train", Coding(()), arrays, reply, () if sampled == self.sites else sampled)

    def _update(self, model: Arrays, moves: replies.Moves, round: int) -> Progress:
        self.trained += 1
        share = moves.share
        moved = self.aggregator.move(model["parameters"], moves.parameters, share)
        for block in blocks(0, len(model["statistics"])):
            model["statistics"][block] += moves.statistics(block) / share
        model["integers"] += np.rint(moves.integers / share)
        return Progress(
            round=round,
            step="fedavg" if self.terms.fedavg else "admm",
            objective=None if moves.loss is None else moves.loss / share,
            primal_residual=math.sqrt(moves.spread / share),
            dual_residual=moved / self.aggregator.step,
        )


def _held_out(sums: Arrays) -> HeldOut:
    accuracy = float(sums["correct"] / sums["classified"]) if sums["classified"] else None
    return HeldOut(int(sums["rows"]), float(sums["loss"] / sums["rows"]), accuracy)
