"""The x-update for a kinked loss, by Mehrotra's primal-dual interior point method.

The dual is a quadratic in θ over a box. With r = Ax − kink = above − below, the optimum has

    M(x − z) + y + Aᵀ(weights·θ) = 0,    above·(greatest − θ) = 0,    below·(θ − least) = 0.
"""

from dataclasses import dataclass

from splitfit_agent.linear.backend import Tensor, namespace
from splitfit_agent.linear.backend.matrices import Solve
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.losses.kinds import KinkedLoss
from splitfit_agent.linear.x_update.normal_equations import factorise, times

_MOST_STEPS = 60
_ACCURACY = 1e-10
_TO_BOUNDARY = 0.995


@dataclass(frozen=True)
class _Iterate:
    x: Tensor
    slacks: Tensor
    """above, below"""
    room: Tensor
    """greatest − θ, θ − least"""

    def complementarity(self) -> float:
        return float(namespace(self.x).mean(self.slacks * self.room))

    def moved(self, step: "_Iterate") -> "_Iterate":
        """As far along a step as keeps slacks and room positive."""
        xp = namespace(self.x)
        fall = -float(xp.min(xp.minimum(step.slacks / self.slacks, step.room / self.room)))
        t = _TO_BOUNDARY / max(fall, _TO_BOUNDARY)
        return _Iterate(
            self.x + t * step.x, self.slacks + t * step.slacks, self.room + t * step.room
        )


def interior_point(
    problem: LocalProblem, loss: KinkedLoss, metric: Tensor, z: Tensor, y: Tensor
) -> tuple[Tensor, Tensor]:
    xp, design, least = problem.xp, problem.design, loss.domain(problem.y)[0]
    kink = loss.kink(problem.y) - problem.offset

    def newton_step(at: _Iterate, weights: Tensor, solve: Solve, products: Tensor) -> _Iterate:
        """Towards slacks·room = products."""
        aims = products / at.room
        miss = design.times(at.x) - kink - aims[0] + aims[1]
        theta = least + at.room[1] + weights * miss
        x_step = -solve(times(metric, at.x - z) + y + problem.gradient(theta))
        theta_step = weights * (design.times(x_step) + miss)
        room_step = xp.stack([-theta_step, theta_step])
        return _Iterate(x_step, aims - at.slacks * (1 + room_step / at.room), room_step)

    r = design.times(z) - kink
    spread = float(xp.mean(abs(r)) + xp.mean(abs(kink))) / 2 or 1.0
    slacks = xp.clip(xp.stack([r, -r]), 0, None) + spread
    at = _Iterate(z, slacks, xp.full_like(slacks, 0.5))
    for _ in range(_MOST_STEPS):
        mean = at.complementarity()
        if not mean > _ACCURACY * spread:
            break
        weights = 1 / xp.sum(at.slacks / at.room, axis=0)
        solve = factorise(problem, weights, metric)
        guess = newton_step(at, weights, solve, xp.zeros_like(slacks))
        centring = (at.moved(guess).complementarity() / mean) ** 3
        at = at.moved(newton_step(at, weights, solve, centring * mean - guess.slacks * guess.room))
    return at.x, least + at.room[1]
