"""A negative binomial fit: Newton steps in θ and z together, around the convex fit at a fixed θ.

The likelihood is not concave in θ, so the gap bounds only the coefficients' error at the last θ.
Steps are taken in u = log(1/θ + 1/mean), the logarithm of a typical row's variance over its mean
squared. There the likelihood has the shape u + exp(−u) of a normal variance's, from small θ right
up to infinity, which is at a finite u.
"""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.linear.outcome import Outcome
from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.admm.evaluation import Point
from splitfit_coordinator.methods.admm.method import MOST_ROUNDS, Admm
from splitfit_coordinator.methods.admm.polish import NewtonStep
from splitfit_coordinator.methods.admm.stopping import ROUNDING
from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.losses import LEAST_THETA
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.sums import Layout, fixed512
from splitfit_core.results.model import Progress, Status

_INFINITE = 1e9
"""At this many times the target's size, θ adds nothing to Poisson's variance that a fit can see."""
_LONGEST_STEP = 2.0
_SHORTEST_LENGTH = 0.05
_SETTLED = 1e-8
"""A step that would change θ by less than this share is not taken."""
# θ first moves once a Newton step in z promises less than this share of the loss.
_NEAR = 0.1
# z's answer to a step this long in u is taken for its derivative.
_NUDGE = 1e-3

_POISSON = (
    "θ runs to infinity, as the counts vary no more than Poisson's do. This is the Poisson fit, "
    "and its θ is only a ceiling, with no standard error; use --loss poisson."
)


class Move(Struct):
    """A step from a point whose objective is known."""

    z: Array
    theta: float
    objective: float
    direction: Array
    to_theta: float
    length: float = 1.0

    def trial(self) -> tuple[Array, float]:
        theta = 1 / ((1 - self.length) / self.theta + self.length / self.to_theta)
        return self.z + self.length * self.direction, self.to_theta if self.length == 1 else theta


class ThetaSearch(Struct, tag=True):
    fit: Admm
    move: Move | None = None
    """The step that the open round tries."""
    setbacks: int = 0
    """Steps that were given up. After one, θ moves alone, and only from an optimal z."""
    constant: float = 0.0
    """What the mean of minus the log-likelihood has beside the loss, at the fit's θ."""

    @staticmethod
    def begin(problem: Problem, sites: tuple[str, ...]) -> "ThetaSearch":
        """From the θ that the target's own variance gives, which is on the safe, low side."""
        mean = problem.target_mean
        excess = max((problem.target_size / mean) ** 2 - 1 - 1 / mean, 0.1 / mean)
        return ThetaSearch(Admm(replace(problem, theta=max(1 / excess, LEAST_THETA))))

    def first_query(self) -> Query:
        return self._asking(self.fit.first_query())

    def advance(self, answer: Answer) -> tuple[Progress | None, Outcome | Query]:
        sums, z, move = answer.sums, answer.asked.arrays["z"], self.move
        last = answer.round >= (self.fit.problem.spec.max_rounds or MOST_ROUNDS)
        if move is not None and not self._accepts(move, z, sums):
            return None, self._shorten(move, last)
        self.move = None
        if not sums.get("overflows"):
            self.constant = float(sums["log_factorials"])
        progress, following = self.fit.advance(answer)
        assert progress.objective is not None
        progress = replace(progress, objective=progress.objective + self.constant)
        ended = isinstance(following, Outcome)
        point = self._point(z, sums, ended, moved=move is not None)
        move = None if point is None else self._step(point, sums)
        if isinstance(following, Outcome) and following.status == "separable":
            move = None
        if move is not None and not last and self.setbacks < 2:
            self.move = move
            following = self._resume(*move.trial())
        elif isinstance(following, Outcome):
            if move is not None or following.status == "max_rounds":
                status: Status = "max_rounds" if last else "stalled"
                following = replace(following, status=status, gap=None, inference=None)
            return replace(progress, gap=following.gap), self._outcome(following, sums)
        # A gap at a θ that may yet move says nothing of the model.
        return replace(progress, gap=None), self._asking(following)

    @property
    def _ceiling(self) -> float:
        return _INFINITE * max(self.fit.problem.target_size, 1.0)

    def _point(self, z: Array, sums: Arrays, ended: bool, moved: bool) -> Point | None:
        """This round's point, if it is near enough to the optimum in z for θ to move from it."""
        fit, best = self.fit, self.fit.best
        if best is None or sums.get("overflows"):
            return None
        if ended:
            # Only rounding, or ADMM's own tolerance, tells the last point from the best.
            return best
        if not np.array_equal(best.z, z) or self.setbacks:
            return None
        if moved:
            return best
        has_hessian = fit.plan.metric == "curvature" and best.curvature is not None
        near = has_hessian and NewtonStep.at(fit.problem, best).decrement <= _NEAR * best.loss
        return best if near else None

    def _step(self, point: Point, sums: Arrays) -> Move | None:
        """None if θ has settled."""
        problem, theta = self.fit.problem, self.fit.problem.theta
        assert theta is not None
        spread = 1 / theta + 1 / problem.target_mean
        by_u = -(theta**2) * spread
        slope = by_u * float(sums["theta_slope"])
        curvature = by_u**2 * float(sums["theta_curvature"]) + slope * (1 - 2 * theta * spread)
        jointly = "gradient_by_theta" in sums and not self.setbacks
        cross = by_u * sums["gradient_by_theta"] if jointly else np.zeros(problem.size)

        def z_step(step: float) -> Array:
            if not jointly:
                return np.zeros(problem.size)
            moved = replace(point, gradient=point.gradient + step * cross)
            return NewtonStep.at(problem, moved).direction

        # Those of the profile likelihood, in which z follows θ.
        alone = z_step(0.0)
        slope += float(cross @ alone)
        curvature += float(cross @ (z_step(_NUDGE) - alone)) / _NUDGE
        ratio = slope / curvature if curvature > 0 else math.copysign(math.inf, slope)
        ratio = min(max(ratio, math.expm1(-_LONGEST_STEP)), math.expm1(_LONGEST_STEP))
        inverse = 1 / theta - spread * ratio / (1 + ratio)
        to_theta = max(1 / inverse, LEAST_THETA) if inverse * self._ceiling > 1 else self._ceiling
        step = math.log1p((1 / to_theta - 1 / theta) / spread)
        if abs(to_theta - theta) <= _SETTLED * theta or abs(slope * step) <= self._enough:
            return None
        return Move(point.z, theta, point.objective + self.constant, z_step(step), to_theta)

    @property
    def _enough(self) -> float:
        """A fall in the objective that is not worth a step. With a Hessian, steps are cheap."""
        plan = self.fit.plan
        exact = plan.polishes and plan.metric == "curvature" and plan.problem.spec.tol is None
        return ROUNDING**2 if exact else self.fit.tolerance / 10

    def _accepts(self, move: Move, z: Array, sums: Arrays) -> bool:
        if sums.get("overflows"):
            return False
        likelihood = float(sums["loss"]) + float(sums["log_factorials"])
        rounding = ROUNDING * max(abs(move.objective), self.fit.problem.slope_scale)
        return likelihood + self.fit.problem.penalty.value(z) <= move.objective + rounding

    def _shorten(self, move: Move, last: bool) -> Query:
        move.length /= 2
        if move.length >= _SHORTEST_LENGTH and not last:
            return self._asking(self._resume(*move.trial()))
        self.move, self.setbacks = None, self.setbacks + 1
        return self._asking(self._resume(move.z, move.theta))

    def _resume(self, z: Array, theta: float) -> Query:
        self.fit, query = self.fit.resumed(replace(self.fit.problem, theta=theta), z)
        return query

    def _asking(self, query: Query) -> Query:
        names = ["log_factorials", "theta_slope", "theta_curvature"]
        names += ["overflows"] * (self.move is not None)
        fields = [fixed512(name) for name in names if name not in query.reply]
        if self.fit.plan.metric == "curvature":
            fields.append(fixed512("gradient_by_theta", self.fit.problem.size))
        return replace(query, reply=Layout((*query.reply.fields, *fields)))

    def _outcome(self, outcome: Outcome, sums: Arrays) -> Outcome:
        problem, inference = outcome.problem, outcome.inference
        assert outcome.objective is not None
        infinite = problem.theta == self._ceiling
        if inference is not None:
            # As glm.nb's: the observed information of θ alone, which is orthogonal to z.
            information = problem.total_weight * float(sums["theta_curvature"])
            error = information**-0.5 if information > 0 and not infinite else None
            inference = replace(inference, theta=problem.theta, theta_standard_error=error)
        return replace(
            outcome,
            objective=outcome.objective + self.constant,
            inference=inference,
            warnings=outcome.warnings + (_POISSON,) * infinite,
        )
