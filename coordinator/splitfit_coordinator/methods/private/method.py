"""The differentially private method: linearised ADMM whose sites keep no state.

With the duals held at the coordinator, a linearised x-update is a gradient, so a round is a
proximal gradient step on the noisy sum of clipped rows. Set-up buys noisy moments, to standardise,
and a noisy Gram matrix, for the metric. All else here is post-processing, and costs no privacy.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from msgspec import Struct

from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.linear.problem import Inputs, Problem, as_arrays
from splitfit_coordinator.methods import caveats
from splitfit_coordinator.methods.private.trust import Trust
from splitfit_coordinator.methods.private.turnout import Turnout
from splitfit_coordinator.setup import moments
from splitfit_coordinator.setup.agreement import check_public_columns
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.coding import Coding, Description, quoted
from splitfit_core.errors import InputError
from splitfit_core.job.privacy import epsilon_of, reply_of, share_of
from splitfit_core.job.public_columns import PublicColumns
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.masking.noise_shares import noise_share
from splitfit_core.numerics.metric_prox import prox_step
from splitfit_core.numerics.symmetric import from_triangle, triangle_length
from splitfit_core.penalties.from_options import check_names
from splitfit_core.results.model import PrivacyReport, Progress, Status

_MOMENTUM = 0.7
# In multiples of a typical row's length.
_ROW_CLIP = 1.5
# In deviations of the noise.
_SURELY = 4
_ENDED_EARLY = "Its sums were noisy, so it has no objective and no gap, and its row count is noisy."


class Private(Struct, tag=True):
    spec: FitSpec
    sites: int
    spent: float = 0.0
    """The share of the job's precision that has left the sites."""
    problem: Problem | None = None
    row_length: float = 1.0
    metric: Array | None = None
    iterates: list[Array] = []
    trust: Trust | None = None
    """None if every site goes by the job's --honest."""
    turnout: Turnout | None = None
    """On a fleet."""

    @staticmethod
    def begin(spec: FitSpec, descriptions: Mapping[str, Description]) -> "Private":
        check_public_columns(spec, descriptions)
        if spec.fleet:
            return Private(spec, 0, turnout=Turnout())
        return Private(spec, len(descriptions), trust=Trust.among(spec, descriptions))

    def first_query(self) -> Query:
        public = PublicColumns(self.spec)
        # Before any of the budget is spent.
        check_names(self.spec, public.coding)
        ranged = [feature.name for feature in public.coding.features if not feature.levels]
        if unheeded := [name for name in self.spec.categorical if name in ranged]:
            raise InputError(
                f"--categorical names {quoted(unheeded)}, which --bounds gives a range; list the "
                "values under [levels] instead."
            )
        reply = reply_of(1 + 2 * len(public.low))
        return Query("noisy_moments", public.coding, as_arrays(self._honest), reply)

    @property
    def _honest(self) -> Inputs:
        return {} if self.trust is None else {"honest": self.trust.honest}

    def charge(self, asked: Query) -> None:
        """Once for every round that was asked, whether its sum was opened or not."""
        self.spent += share_of(asked.step, self.spec.private_rounds)

    def advance(self, answer: Answer) -> tuple[Progress, Outcome | Query]:
        asked, sums, round = answer.asked, answer.sums, answer.round
        self.charge(asked)
        if self.turnout is not None:
            self.turnout.note(answer)
            self.sites = self.turnout.heard[0]
        following = self._next(asked, sums)
        moved = self.iterates[-1] - asked.arrays["z"] if self.iterates else 0.0
        progress = Progress(
            round=round,
            step=asked.step,
            objective=None,
            gap=None,
            primal_residual=0.0,
            dual_residual=float(np.linalg.norm(moved)),
        )
        return progress, following or self._outcome("private", self.spent)

    def so_far(self) -> Outcome | None:
        """For a fleet's job that ends early. The keepers may have answered for the open sweep."""
        if not self.iterates:
            return None
        spent = self.spent + share_of("noisy_gradient", self.spec.private_rounds)
        return self._outcome("deadline", spent, _ENDED_EARLY)

    def _outcome(self, status: Status, spent: float, *warnings: str) -> Outcome:
        assert self.problem is not None
        warnings += (*caveats.binding_limits(self.problem, self._later), *self._warnings())
        return Outcome(
            self.problem, self._solution(), status, privacy=self._report(spent), warnings=warnings
        )

    def _next(self, asked: Query, sums: Arrays) -> Query | None:
        """None once the budget is spent."""
        if self.problem is None:
            problem = self.problem = self._standardise(asked.coding, sums["noisy"])
            clip: Inputs = {"clip": _ROW_CLIP * self.row_length, **self._honest}
            return problem.query("noisy_gram", clip, reply_of(triangle_length(problem.size)).fields)
        problem, clip_used = self.problem, float(asked.arrays["clip"])
        if self.metric is None:
            self.metric = self._metric(problem, sums["noisy"], clip_used)
            z = problem.start()
        else:
            gradient, at = sums["noisy"] * clip_used / self._rows(problem), asked.arrays["z"]
            self.iterates.append(at + prox_step(problem.step_penalty, self.metric, gradient, at))
            z = self.iterates[-1] + _MOMENTUM * (self.iterates[-1] - self.iterates[-2:][0])
            if self.spent + share_of(asked.step, self.spec.private_rounds) > 1 + 1e-9:
                return None
        # A short clip would hit the misfitted rows most, and so steepen the model.
        inputs: Inputs = {
            "z": z,
            "clip": (self.row_length + 1) * problem.loss.sizes[0] * problem.slope_scale,
            **self._honest,
        }
        return problem.query("noisy_gradient", inputs, reply_of(problem.size).fields)

    def _rows(self, problem: Problem) -> float:
        """In the latest sum."""
        return problem.rows * (self.turnout.growth if self.turnout else 1)

    @property
    def _later(self) -> list[Array]:
        return self.iterates[len(self.iterates) // 2 :]

    def _solution(self) -> Array:
        """The later iterates are averaged against the noise. l1's zeros are put back by vote."""
        later = np.array(self._later)
        zero = np.mean(later == 0, axis=0) > 0.5
        return np.where(zero & (not self.spec.simplex), 0.0, later.mean(axis=0))

    def _report(self, spent: float) -> PrivacyReport:
        privacy = self.spec.privacy
        assert privacy is not None
        epsilon = privacy.epsilon
        if not math.isclose(spent, 1):
            epsilon = epsilon_of(spent * privacy.precision(), privacy.delta)
        # No device is trusted to add noise.
        honest = 0.0 if self.turnout else (self.trust or privacy).honest
        return PrivacyReport(epsilon, privacy.delta, honest)

    def _warnings(self) -> Iterator[str]:
        assert self.problem is not None
        if self.trust is not None:
            yield self.trust.warning
        if self.turnout is not None:
            yield from self.turnout.warnings()
        # No site may say that it has no usable row, nor that no row of its JSON has some key.
        public = PublicColumns.behind(self.spec, self.problem.coding)
        noise = self._noise("noisy_moments") * public.moments_length / public.count_weight
        if self.problem.rows <= max(_SURELY * noise, 1):
            yield (
                "The count of usable rows is within its noise of zero, so the model may be noise "
                "alone. Check the names and levels in --bounds, or raise --epsilon."
            )

    def _noise(self, step: str) -> float:
        """The standard deviation of the noise in a sum over all sites."""
        assert self.spec.privacy is not None
        precision = self.spec.privacy.precision() * share_of(step, self.spec.private_rounds)
        if self.turnout is not None:
            return math.sqrt(self.turnout.variances[step] / precision)
        if self.trust is not None:
            return math.sqrt(self.trust.variance / precision)
        share = noise_share(self.spec, self.sites, self.spec.privacy.honest, limit=1.0)
        return math.sqrt(self.sites * share / precision)

    def _standardise(self, coding: Coding, noisy: Array) -> Problem:
        public = PublicColumns.behind(self.spec, coding)
        noisy = noisy * public.moments_length
        noise = self._noise("noisy_moments") * public.moments_length
        rows = max(noisy[0] / public.count_weight, noise / public.count_weight, 1.0)
        means, seconds = (noisy[1:] / rows).reshape(2, -1)
        # Nothing is believed to be nearer to an end of its range, or to constant, than the noise.
        doubt = min(noise / rows, 0.5)
        means = means.clip(doubt - 1, 1 - doubt)
        variances = ((seconds + 1) / 2 - means**2).clip(0, 1 - means**2)
        floored = variances + 2 * doubt
        self.row_length = math.sqrt(1 + np.sum(((variances + doubt) / floored)[:-1]))
        return moments.scaled_problem(
            self.spec,
            coding,
            self.sites,
            round(rows),
            public.middle + public.half * means,
            public.half * np.sqrt(floored),
        )

    def _metric(self, problem: Problem, noisy: Array, clip: float) -> Array:
        """The Gram matrix, raised by the size of its noise so that it bounds the curvature."""
        scale = clip**2 / self._rows(problem)
        gram = from_triangle(noisy) / np.sqrt(2 - np.eye(problem.size)) * scale
        values, vectors = np.linalg.eigh(gram)
        doubt = math.sqrt(2 * problem.size) * self._noise("noisy_gram") * scale
        bound = (vectors * (values.clip(min=0) + doubt + 1e-6)) @ vectors.T
        return np.asarray(problem.loss.sizes[1] * problem.curvature_scale * (bound + bound.T) / 2)
