"""Training from the sites' first weights to the held-out scores."""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from msgspec.structs import replace

from splitfit_coordinator.methods.network import (
    agreement,
    first_weights,
    replies,
    report,
    saved_weights,
    schedules,
    scoring,
)
from splitfit_coordinator.methods.network.aggregator import Aggregator
from splitfit_coordinator.methods.network.scales import Scales
from splitfit_coordinator.methods.network.state import TrainerState
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding, Description, quoted
from splitfit_core.columns.tensors import MOVING, length
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, blocks, fixed512
from splitfit_core.job.training import DIVERGED_MOVE
from splitfit_core.results.model import Progress
from splitfit_core.results.network import HeldOut, NetworkResult, Status
from splitfit_core.results.weights import digest

# ρ times the reach of a round's steps is the share of its error that a dual corrects in a round.
_DEFAULT_PULL = 0.1

Next = Query | NetworkResult


class Trainer(TrainerState, tag=True):
    @classmethod
    def begin(cls, spec: FitSpec, descriptions: Mapping[str, Description]) -> Self:
        terms, sites = spec.training, tuple(sorted(descriptions))
        tensors = agreement.agree(descriptions)
        assert terms is not None
        if (terms.sample or 0) > len(sites) and not spec.fleet:
            raise InputError(f"sample is {terms.sample}, more than the job's {len(sites)} sites.")
        without = tuple(site for site in sites if not descriptions[site].held_out)
        if terms.scores_every and without:
            raise InputError(
                "--score-every and --patience need held-out rows at every site, and there are none "
                f'at {quoted(without)}, or fewer than the rule "min_rows" of its policy asks for.'
            )
        rho = spec.rho or _DEFAULT_PULL / terms.reach
        frozen = np.zeros(length(tensors, "frozen") if terms.send_frozen else 0, np.uint32)
        aggregator = Aggregator.of(spec, tensors, rho, len(sites))
        trainer = cls(spec, sites, tensors, without, rho, aggregator, frozen)
        trainer.withholding = tuple(site for site in sites if descriptions[site].withholds)
        trainer.joining = tuple(site for site in sites if descriptions[site].joins_batches)
        trainer.scales = Scales.of(spec, tensors, len(sites))
        trainer.warnings += tuple(agreement.warnings(descriptions))
        return trainer

    def start_from(self, weights: bytes) -> None:
        if digest(weights) != self.terms.start:
            raise SplitfitError("the weights to start from are lost or damaged; submit it again.")
        self.saved = saved_weights.model_in(weights, self.tensors)

    def first_query(self) -> Query:
        return first_weights.query(self)

    def advance(self, answer: Answer) -> tuple[Progress | None, Next]:
        if answer.asked.step == "start":
            return None, self._begun(first_weights.read(self, answer), answer.round)
        model = _model_in(answer.asked)
        if answer.asked.step == "evaluate":
            return self._scored(model, scoring.read(answer.sums), answer.round)
        if answer.sums.get("overflows"):
            return None, self._diverged("at some site the loss or the weights are out of range")
        moves = self._recounted(replies.read(answer, self.scales))
        progress = self._update(model, moves, answer.round)
        return progress, self._trained(model, progress)

    def so_far(self, asked: Query) -> NetworkResult | None:
        """What a job has to show if its deadline passes while `asked` is open."""
        return self._result(_model_in(asked), None, "deadline") if self.trained else None

    def go_on(self, descriptions: Mapping[str, Description], asked: Query, round: int) -> Query:
        """Ask again after some sites were lost, and the rest have dropped their duals.

        `round` is the number that the query gets.
        """
        self.sites = sites = tuple(sorted(descriptions))
        if changed := [site for site in sites if descriptions[site].tensors != self.tensors]:
            raise InputError(
                f"the model at {quoted(changed)} has changed since the job began; submit it again."
            )
        self.without_held_out = tuple(site for site in self.without_held_out if site in sites)
        self.withholding = tuple(site for site in self.withholding if site in sites)
        if self.aggregator.mean_dual is not None:
            self.aggregator.mean_dual[:] = 0
        if self.best is not None:
            self.best.comparable = False
        return self._train(_model_in(asked), round) if asked.step == "train" else asked

    def _begun(self, mean: Arrays, round: int) -> Query:
        if self.terms.start and self.saved is None:
            raise InputError("the job names weights to start from, but came without them.")
        model, self.saved = self.saved or mean, None
        return scoring.query(model) if self.terms.scores_every else self._train(model, round + 1)

    def _trained(self, model: Arrays, progress: Progress) -> Next:
        last, every = self.trained == self.rounds, self.terms.scores_every
        if not progress.dual_residual * self.aggregator.step < DIVERGED_MOVE and self._may_stop:
            return self._diverged("the weights are out of range")
        if progress.objective is not None:
            self.watch.see(progress.objective)
        if self.watch.diverged or (last and self.watch.high):
            account = self.watch.account(self.watch.latest)
            if self._may_stop:
                return self._diverged(account)
            if last:
                self.warnings += (f"Training diverged: {account}. Lower the learning rate.",)
        if not last and not (every and self.trained % every == 0):
            return self._train(model, progress.round + 1)
        # A sum to which few sites add anything would show their scores.
        return self._result(model, None) if self.without_held_out else scoring.query(model)

    def _scored(
        self, model: Arrays, held_out: HeldOut | None, round: int
    ) -> tuple[Progress | None, Next]:
        if not self.terms.scores_every:
            if held_out is None:
                self.warnings += (f"Nothing was scored: {scoring.SPOILT}.",)
            return None, self._result(model, held_out)
        if held_out is None and not self.trained:
            raise InputError(f"the first weights cannot be scored: {scoring.SPOILT}.")
        if held_out is None:
            return None, self._diverged(scoring.SPOILT)
        if not self.trained:
            # The first round's own loss may have blown up already.
            self.watch.see(held_out.loss)
        self.best = scoring.better(self.best, model, held_out, self.trained)
        progress = Progress(
            round=round,
            step="score",
            primal_residual=self.residuals[0],
            dual_residual=self.residuals[1],
            held_out_loss=held_out.loss,
            held_out_accuracy=held_out.accuracy,
        )
        if self.trained == self.rounds or self.best.since == self.terms.patience:
            return progress, self._result(model, held_out)
        return progress, self._train(model, round + 1)

    @property
    def _may_stop(self) -> bool:
        """A job that the first release could run goes to its end as it did, and may recover."""
        return not self.terms.of_first_release or bool(self.spec.fleet or self.spec.min_sites)

    def _diverged(self, account: str) -> NetworkResult:
        rate = "the learning rate" + " or --coordinator-rate" * bool(self.aggregator.optimizer)
        told = f"diverged after {self.trained} rounds: {account}"
        if self.best is None or not (self.best.trained or self.terms.start):
            raise InputError(f"training {told}; lower {rate}, or check the rows for NaN.")
        self.warnings += (
            f"Training {told}. These are the weights that scored best, after {self.best.trained} "
            f"rounds. Lower {rate}, or check the rows for NaN.",
        )
        return self._result(self.best.model, None, "diverged")

    def _result(
        self, model: Arrays, held_out: HeldOut | None, status: Status = "trained"
    ) -> NetworkResult:
        """The best weights take the place of `model`, if there are any."""
        best = self.best
        result = report.result(self, *((best.model, best.held_out) if best else (model, held_out)))
        early = status == "trained" and self.trained < self.rounds
        chosen = best.trained if best else None
        diverged = status == "diverged" or (bool(self.watch.high) and not self._may_stop)
        fit = replace(
            result.fit, status=status, best_round=chosen, stopped_early=early, diverged=diverged
        )
        return replace(result, fit=fit)

    def _factor(self) -> float:
        return schedules.factor(self.terms.schedule, self.trained, self.rounds)

    def _train(self, model: Arrays, round: int) -> Query:
        arrays = {"rows": np.array(self.rows), "rho": np.array(self.rho), **model}
        factor = self._factor() if self.aggregator.optimizer is None else 1.0
        if factor != 1:
            arrays["learning_rate"] = np.array(factor * self.terms.learning_rate)
        reply = replies.layout(self.tensors)
        if self.terms.scores_every:
            # A site that diverges says so here, where a refusal would lose the best weights.
            reply = Layout((*reply.fields, fixed512("overflows")))
        sampled = self.sites if self.spec.fleet else self.terms.sampled(self.sites, round)
        query = Query("train", Coding(()), arrays, reply, () if sampled == self.sites else sampled)
        # A fleet's devices are not known until the sum closes.
        most = (self.terms.sample or len(sampled)) if self.spec.fleet else len(sampled)
        return self.scales.narrowed(query, most, factor) if self.scales else query

    def _recounted(self, moves: replies.Moves) -> replies.Moves:
        """The first sum without some lost sites shows how many rows are left."""
        share, left = moves.share, float(round(moves.share * self.rows))
        if not self.spec.min_sites or left == self.rows:
            return moves
        self.rows = left
        return replies.Moves(
            parameters=lambda block: moves.parameters(block) / share,
            statistics=lambda block: moves.statistics(block) / share,
            integers=moves.integers / share,
            share=1.0,
            loss=None if moves.loss is None else moves.loss / share,
            spread=moves.spread / share,
        )

    def _update(self, model: Arrays, moves: replies.Moves, round: int) -> Progress:
        share = moves.share
        moved = self.aggregator.move(model["parameters"], moves.parameters, share, self._factor())
        self.trained += 1
        for block in blocks(0, len(model["statistics"])):
            model["statistics"][block] += moves.statistics(block) / share
        model["integers"] += np.rint(moves.integers / share)
        self.residuals = math.sqrt(moves.spread / share), moved / self.aggregator.step
        return Progress(
            round=round,
            step="fedavg" if self.terms.fedavg else "admm",
            objective=None if moves.loss is None else moves.loss / share,
            primal_residual=self.residuals[0],
            dual_residual=self.residuals[1],
        )


def _model_in(query: Query) -> Arrays:
    return {str(role): query.arrays[role] for role in MOVING}
