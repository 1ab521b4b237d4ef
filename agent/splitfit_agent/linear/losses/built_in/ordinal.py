import math

from splitfit_agent.linear.backend import Tensor, namespace
from splitfit_agent.linear.backend.special import log_sigmoid, sigmoid, xlogx


class Ordinal:
    """−log(σ(ζ − η) − σ(ζ′ − η)), for the thresholds ζ above a row's class and ζ′ below it.

    That is  −log σ(ζ − η) − log σ(η − ζ′) − log(1 − exp(ζ′ − ζ)):  three convex terms, each with
    a conjugate in closed form. So a row's e holds the two margins, and then the gap ζ − ζ′ of each
    middle class. Its y is 0 or 1 for each class. Every result has a term for each entry of e, which
    is 0 for another class's gap and for a margin that the first or the last class lacks.
    """

    def value(self, e: Tensor, y: Tensor) -> Tensor:
        xp = namespace(e)
        return _terms(y, -log_sigmoid(e[:, :2]), -xp.log(-xp.expm1(-_own_gap(e, y))))

    def slope(self, e: Tensor, y: Tensor) -> Tensor:
        return _terms(y, -sigmoid(-e[:, :2]), -_push(e, y))

    def curvature(self, e: Tensor, y: Tensor) -> Tensor:
        push = _push(e, y)
        return _terms(y, sigmoid(e[:, :2]) * sigmoid(-e[:, :2]), push * (1 + push))

    def domain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        xp = namespace(y)
        zero = xp.zeros_like(y)
        gaps = xp.where(y > 0, zero - math.inf, zero)[:, 1:-1]
        return xp.concat([-_has_margins(y), gaps], axis=1), zero

    def conjugate(self, theta: Tensor, y: Tensor) -> Tensor:
        xp, miss = namespace(y), abs(theta[:, :2])
        push = xp.sum(abs(theta[:, 2:]), axis=1, keepdims=True)
        # s·log s − (1 + s)·log(1 + s), whose halves would cancel for a narrow class's large s.
        of_gap = -xp.log1p(push) - push * xp.log1p(1 / xp.clip(push, 1e-300, None))
        return _terms(y, xlogx(miss) + xlogx(1 - miss), of_gap)


def _terms(y: Tensor, of_margins: Tensor, of_gap: Tensor) -> Tensor:
    return namespace(y).concat([_has_margins(y) * of_margins, y[:, 1:-1] * of_gap], axis=1)


def _has_margins(y: Tensor) -> Tensor:
    return 1 - namespace(y).stack([y[:, -1], y[:, 0]], axis=1)


def _own_gap(e: Tensor, y: Tensor) -> Tensor:
    """The first and last classes have none, and get 1, at which every formula is finite."""
    gap = namespace(e).sum(e[:, 2:] * y[:, 1:-1], axis=1, keepdims=True)
    return gap + y[:, :1] + y[:, -1:]


def _push(e: Tensor, y: Tensor) -> Tensor:
    """How fast a row's loss falls as its class widens."""
    return 1 / namespace(e).expm1(_own_gap(e, y))
