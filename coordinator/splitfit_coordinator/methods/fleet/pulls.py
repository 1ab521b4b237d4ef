"""The running sum of the devices' pulls, as one quadratic model of their pooled loss.

Every array is part of the pull, so that a later sweep opens only its change. Summed afresh over
each sweep's devices, nearly the same arrays would be equations to solve for one device's.
"""

from typing import Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.linear import inference
from splitfit_coordinator.linear.left_out import LeftOut
from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.admm import certificate
from splitfit_coordinator.methods.admm.evaluation import Point
from splitfit_coordinator.methods.admm.plan import Plan as Traits
from splitfit_core.arrays import Array, Arrays
from splitfit_core.fleet.sweeps import Plan
from splitfit_core.job.sums import fixed128, fixed512
from splitfit_core.numerics.symmetric import from_triangle, triangle_length

Kind = Literal["fresh", "newcomers", "changes"]
"""Of sweep. The last two add to the running sum, and "changes" asks its members too."""

_MEANS = ("constant", "pull", "hessian", "least_loss", "conjugates", "correlations")
"""Devices divide these by the set-up's total weight, and the covered rows have another."""


def plan(problem: Problem, z: Array, base: Array, step: Array, kind: Kind) -> Plan:
    """`base` is the last z, and `step` the Newton step from there, which gives the dual point."""
    traits, size = Traits(problem), problem.size
    counts = ["rows", "total_weight", "rows_left_out", "rows_unnamed", "unforeseen"]
    if problem.loss.target in ("binary", "classes") and problem.spec.plain:
        counts += ["misclassified"] * (not problem.coding.shares)
    pulls = [
        *map(fixed512, ("constant", *counts)),
        fixed128("pull", size, scale=problem.slope_scale),
        fixed128("hessian", triangle_length(size), scale=problem.curvature_scale),
        *LeftOut.fields_for(problem.spec, problem.coding),
        *certificate.fields(problem),
        *(inference.fields(problem) if traits.infers else ()),
    ]
    others = map(fixed512, ("excess", "overflows", *["escaping"] * traits.may_separate))
    inputs = {"z": z, "newton_base": base, "newton_step": step}
    query = problem.query("pull", inputs, (*pulls, *others))
    return Plan(query, tuple(field.name for field in pulls), kind == "fresh", kind == "newcomers")


class Pooled(Struct, frozen=True):
    """The sum's rows, and means over them."""

    problem: Problem
    sums: Arrays
    point: Point

    @staticmethod
    def at(z: Array, problem: Problem, sums: Arrays) -> "Pooled":
        ratio = problem.total_weight / float(sums["total_weight"])
        means = *_MEANS, "excess", "log_factorials", "information", "pearson", "log_targets"
        powers = dict.fromkeys(means, 1) | {"gradient_spread": 2}
        sums = {name: np.asarray(sums[name] * ratio ** powers.get(name, 0)) for name in sums}
        hessian = from_triangle(sums.pop("hessian"))
        bent = hessian @ z
        loss = float(sums["constant"] + (bent / 2 - sums["pull"]) @ z)
        objective = float(loss + problem.penalty.value(z))
        point = Point(z, loss, objective, bent - sums["pull"], hessian)
        covered = replace(
            problem,
            rows=int(sums["rows"]),
            total_weight=float(sums["total_weight"]),
            rows_left_out=int(sums["rows_left_out"]),
            rows_unnamed=int(sums["rows_unnamed"]),
            left_out=LeftOut.summed(problem.spec, problem.coding, sums),
        )
        return Pooled(covered, sums, point)

    @property
    def hessian(self) -> Array:
        assert self.point.curvature is not None
        return self.point.curvature

    @property
    def size(self) -> float:
        """What tolerances are shares of. Most of a Poisson objective is a constant."""
        objective = self.point.objective
        return max(min(abs(objective), objective - float(self.sums["least_loss"])), 1e-12)

    @property
    def separated(self) -> bool:
        return bool(self.sums.get("misclassified") == 0)

    def objective_at(self, z: Array) -> float:
        move = z - self.point.z
        rise = float((self.point.gradient + self.hessian @ move / 2) @ move)
        return float(self.point.loss + rise + self.problem.penalty.value(z))

    def gap(self) -> float | None:
        """It holds only if every pull was made at this z."""
        lower = certificate.lower_bound(self.problem, self.sums, self.point.z)
        if lower is None or self.sums.get("escaping") or self.sums["unforeseen"]:
            return None
        return max(float(self.point.objective - lower), 0.0)
