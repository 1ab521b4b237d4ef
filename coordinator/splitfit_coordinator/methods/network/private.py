"""Training with differential privacy. All here is post-processing, and costs no privacy.

The sites' sums are noisy gradients, or moves made of them. A fleet's are clipped moves with the
keepers' noise. Each ends in a noisy tally of the rows or devices that it was made from.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np
from msgspec import field
from msgspec.structs import replace

from splitfit_coordinator.methods.network.method import Next, Trainer
from splitfit_coordinator.methods.network.replies import Moves
from splitfit_coordinator.methods.private.trust import Trust
from splitfit_core.arrays import Array, Arrays
from splitfit_core.calculus.costs import Cost
from splitfit_core.columns.coding import Coding, Description
from splitfit_core.columns.tensors import MOVING, length, stamp
from splitfit_core.job import privacy
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, read_fixed64
from splitfit_core.masking.noise_shares import noise_share, precision_of
from splitfit_core.results.model import Progress
from splitfit_core.results.network import HeldOut, NetworkResult, Status
from splitfit_core.results.protection import NetworkPrivacy

# In deviations of the noise.
_SURELY = 4


class PrivateTrainer(Trainer):
    honest: float = 0.0
    """The share of the sites that all are asked to trust."""
    variance: float = 1.0
    """Of the noise in the latest sum, in multiples of what ε needs."""
    noise_multiplier: float = 0.0
    step_cost: Cost = field(default_factory=Cost)
    counts: int = 0
    asked: int = 0
    """Rounds of training whose replies may have left, whether their sum was opened or not."""
    given_up: int = 0
    """Those that had no sum, and took the place of a later round."""
    tally: float = 0.0
    expected: float = 0.0
    """What the tally would be, with no noise, if nothing failed."""
    tally_variance: float = 0.0

    @classmethod
    def begin(cls, spec: FitSpec, descriptions: Mapping[str, Description]) -> Self:
        trainer = super().begin(spec, descriptions)
        assert spec.guarantee is not None
        if spec.fleet:
            trainer.step_cost = Cost(precision_of(spec, "train"))
            trainer.noise_multiplier = trainer.step_cost.precision**-0.5
        elif trust := Trust.among(spec, descriptions):
            trainer.honest, trainer.variance = trust.honest, trust.variance
            trainer.warnings += (trust.warning,)
        else:
            trainer.honest, sites = spec.guarantee.honest, len(descriptions)
            trainer.variance = sites * noise_share(spec, sites, trainer.honest, limit=1.0)
        return trainer

    @property
    def rounds(self) -> int:
        return self.spec.private_rounds - self.given_up

    def first_query(self) -> Query:
        query = super().first_query()
        reply = Layout(tuple(each for each in query.reply.fields if each.name != "rows"))
        return replace(query, arrays=self._inputs, reply=reply)

    def charge(self, asked: Query) -> None:
        """For a round that gave no sum."""
        self.counts += asked.step == "count"
        if asked.step == "train":
            self.asked += 1
            self.given_up += self.trained + 1 < self.rounds

    def advance(self, answer: Answer) -> tuple[Progress | None, Next]:
        asked = answer.asked
        if asked.step == "start":
            return super().advance(replace(answer, sums=answer.sums | {"rows": np.zeros(())}))
        model = {str(role): asked.arrays[role] for role in MOVING}
        if asked.step == "count":
            self._counted(answer.sums, len(answer.sites))
            return None, self._train(model, answer.round + 1)
        self.asked += 1
        move = self._mean_move(answer)
        buffers = np.zeros(len(model["statistics"])), np.zeros(len(model["integers"]))
        moves = Moves(move.__getitem__, buffers[0].__getitem__, buffers[1], 1.0, None, 0.0)
        progress = replace(self._update(model, moves, answer.round), epsilon=self._epsilon)
        return progress, self._trained(model, progress)

    def so_far(self, asked: Query) -> NetworkResult | None:
        """The open round may have been answered."""
        return Trainer.so_far(replace(self, asked=self.asked + 1), asked)

    @property
    def _inputs(self) -> Arrays:
        return {"model": stamp(self.tensors), "honest": np.array(self.honest)}

    @property
    def _steps_a_round(self) -> int:
        return 1 if self.spec.fleet else self.terms.local_steps

    @property
    def _count_precision(self) -> float:
        return self.counts and self.counts * precision_of(self.spec, "count")

    @property
    def _count_noise(self) -> float:
        return math.sqrt(self.variance / precision_of(self.spec, "count"))

    @property
    def _epsilon(self) -> float:
        steps = self.step_cost * (self.asked * self._steps_a_round)
        return (Cost(self._count_precision) + steps).epsilon(self.terms.delta)

    def _train(self, model: Arrays, round: int) -> Query:
        if not self.spec.fleet and not self.rows:
            return Query("count", Coding(()), model | self._inputs, privacy.count_reply())
        query, size = super()._train(model, round), length(self.tensors, "parameters")
        reply = privacy.training_reply(size, on_a_fleet=bool(self.spec.fleet))
        return replace(query, arrays=query.arrays | self._inputs, reply=reply)

    def _counted(self, sums: Arrays, sites: int) -> None:
        self.counts += 1
        self.rows = max(float(sums["noisy"]), self._count_noise, 1.0)
        self.noise_multiplier = float(sums["noise_multiplier"]) / sites
        self.step_cost = Cost(divergences=tuple((sums["divergences"] / sites).tolist()))

    def _mean_move(self, answer: Answer) -> Array:
        terms, heard = self.terms, len(answer.sites)
        if self.spec.fleet:
            self.variance, sums = answer.noise, answer.sums["noisy"]
            self._add_to_tally(sums[-1], heard, privacy.MOVE_SENSITIVITY)
            return sums[:-1] * (terms.clip / heard)
        sums, batch = read_fixed64(answer.sums["noisy"]), terms.batch_share * self.rows
        self._add_to_tally(sums[-1], batch * terms.local_steps, 1)
        if not terms.shares_noise:
            return sums[:-1] / heard
        rate = float(answer.asked.arrays.get("learning_rate", terms.learning_rate))
        return sums[:-1] * (-rate * terms.clip / batch)

    def _add_to_tally(self, noisy: float, expected: float, sensitivity: float) -> None:
        self.tally += float(noisy) / privacy.TALLY
        self.expected += expected
        deviation = sensitivity * self.noise_multiplier / privacy.TALLY
        self.tally_variance += self._steps_a_round * self.variance * deviation**2

    def _result(
        self, model: Arrays, held_out: HeldOut | None, status: Status = "trained"
    ) -> NetworkResult:
        terms = self.terms
        protection = NetworkPrivacy(
            unit="device" if self.spec.fleet else "row",
            epsilon=self._epsilon,
            delta=terms.delta,
            clip=terms.clip,
            noise_multiplier=self.noise_multiplier,
            noise_added=self.noise_multiplier * math.sqrt(self.variance),
            steps=self.asked * self._steps_a_round,
            batch_share=1.0 if self.spec.fleet else terms.batch_share,
            count_noise=self._count_precision**-0.5 if self.counts else None,
            honest=self.honest,
            trusts=self._trusts(),
        )
        result = replace(super()._result(model, held_out, status), privacy=protection)
        return result.with_warnings(*self._doubts())

    def _trusts(self) -> str:
        if self.spec.fleet:
            return "The keepers add the noise. If there are several, one may join the coordinator."
        if math.isclose(self.variance, len(self.sites)):
            return "Each site adds all the noise that its own rows need, and trusts no other."
        return f"A share {self.honest:g} of the sites must add their noise and keep it secret."

    def _doubts(self) -> Iterator[str]:
        """No site may say that it has no rows, or that they fail."""
        variance = self.tally_variance
        if not self.spec.fleet:
            if self.rows <= max(_SURELY * self._count_noise, 1):
                yield (
                    "The count of rows is within its noise of zero, so the weights may be noise "
                    "alone. Raise epsilon, or train on more rows."
                )
            # The batches' sizes vary, and the count that they are held to is noisy too.
            variance += self.expected + (self.expected * self._count_noise / self.rows) ** 2
        if self.expected - self.tally > _SURELY * math.sqrt(variance):
            units, where = ("devices", "Their") if self.spec.fleet else ("rows", "The sites'")
            yield (
                f"About {min(1 - self.tally / self.expected, 1):.0%} of the {units} failed in "
                f"training, and added nothing. {where} logs have the errors, which a job without "
                "epsilon would list."
            )
