"""Homes with solar panels and batteries trade power over 24 hours, with a generator behind them.

Each home's demand, panels and battery stay private. Run it with `python examples/energy_market.py`.
Its prox uses CVXPY: `pip install cvxpy`.
"""

import cvxpy as cp
import numpy as np

from splitfit import exchange
from splitfit_core.arrays import Array

HOURS = np.arange(24)


class Participant:
    """Any convex CVXPY cost and constraints on `bought`, the kWh taken in each hour."""

    def __init__(
        self, bought: cp.Variable, cost: cp.Expression, constraints: list[cp.Constraint]
    ) -> None:
        self.bought, self.cost, self.constraints, self.size = bought, cost, constraints, bought.size
        # With parameters it is compiled once. Dividing by ρ keeps it well scaled as ρ grows.
        self._v, self._step = cp.Parameter(self.size), cp.Parameter(nonneg=True)
        objective = self._step * cost + cp.sum_squares(bought - self._v) / 2
        self._problem = cp.Problem(cp.Minimize(objective), constraints)

    def prox(self, v: Array, rho: float) -> Array:
        self._v.value, self._step.value = v, 1 / rho
        self._problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return np.asarray(self.bought.value)


def home(demand: Array, sunshine: Array, capacity: float) -> Participant:
    bought, used, solar, charge = (cp.Variable(24) for _ in range(4))
    stored = capacity / 2 + cp.cumsum(charge)
    discomfort, wear = 0.5 * cp.sum_squares(used - demand), 0.01 * cp.sum_squares(charge)
    constraints = [
        bought + solar == used + charge,
        used >= demand / 2,
        solar >= 0,
        solar <= sunshine,
        cp.abs(charge) <= capacity / 4,
        stored >= 0,
        stored <= capacity,
        cp.sum(charge) == 0,
    ]
    return Participant(bought, discomfort + wear, constraints)


def generator(most: float) -> Participant:
    bought = cp.Variable(24)
    fuel = -0.1 * cp.sum(bought) + 0.2 / most * cp.sum_squares(bought)
    return Participant(bought, fuel, [bought <= 0, bought >= -most])


def neighbourhood(homes: int, seed: int = 0) -> dict[str, Participant]:
    random = np.random.default_rng(seed)
    day = 0.4 + 0.6 * np.exp(-((HOURS - 7.5) ** 2) / 4) + 1.4 * np.exp(-((HOURS - 19) ** 2) / 6)
    sun = np.maximum(np.sin((HOURS - 6) * np.pi / 12), 0)
    traders = {"generator": generator(most=1.0 * homes)}
    for number in range(1, homes + 1):
        demand = day * random.uniform(0.7, 1.3, 24)
        traders[f"home-{number}"] = home(demand, random.uniform(0, 4) * sun, random.uniform(1, 8))
    return traders


def main(homes: int = 8) -> exchange.Clearing:
    market = exchange.clear(neighbourhood(homes))
    print(f"{market.fit.status} in {market.fit.rounds} rounds\n\nhour  price  generated")
    for hour in HOURS:
        print(
            f"{hour:4}  {market.prices[hour]:5.3f}  {-market.allocations['generator'][hour]:9.2f}"
        )
    print("\ntrader     net kWh   pays")
    for name, bought in market.allocations.items():
        print(f"{name:9}  {bought.sum():7.2f}  {market.prices @ bought:5.2f}")
    return market


if __name__ == "__main__":
    main()
