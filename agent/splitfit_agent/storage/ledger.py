"""What a site has spent of its privacy budget. It never shrinks."""

import json
import time
from pathlib import Path

from splitfit_agent.policy import Policy, PolicyError
from splitfit_core.calculus.costs import Cost
from splitfit_state.database import Database

# A job reserves its whole cost with its first reply, so that two jobs cannot both stop half way.
# It is charged that, or what its replies add up to if that is more. Each cost is a precision, 1/σ²,
# and a list of Rényi divergences in JSON.
_MIGRATIONS = [
    [
        """CREATE TABLE charges (
            job TEXT PRIMARY KEY, time REAL NOT NULL, reserved REAL NOT NULL, used REAL NOT NULL
        )"""
    ],
    [
        "ALTER TABLE charges ADD COLUMN reserved_divergences TEXT NOT NULL DEFAULT '[]'",
        "ALTER TABLE charges ADD COLUMN used_divergences TEXT NOT NULL DEFAULT '[]'",
    ],
]
_CHARGES = "SELECT reserved, reserved_divergences, used, used_divergences FROM charges WHERE job "
# Lets a job of exactly the budget through the rounding of the accountant's root finder.
_ROUNDING = 1e-9


class Ledger:
    def __init__(self, folder: Path) -> None:
        self._database = Database(folder / "ledger.sqlite", _MIGRATIONS)

    def spent(self, but: str | None = None) -> Cost:
        """On all jobs but that one."""
        charges = self._charges("IS NOT ?", but)
        return sum((reserved.at_least(used) for reserved, used in charges), Cost())

    def check(self, job: str, whole: Cost, policy: Policy) -> None:
        _refuse_past(policy, self.spent(but=job) + whole)

    def charge(self, job: str, whole: Cost, reply: Cost, policy: Policy) -> None:
        """On the disk when this returns. A refusal charges nothing."""
        with self._database.transaction() as connection:
            [(reserved, used)] = self._charges("= ?", job) or [(Cost(), Cost())]
            costs = reserved.at_least(whole), used + reply
            connection.execute(
                """INSERT INTO charges VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (job) DO UPDATE
                SET reserved = ?3, used = ?4, reserved_divergences = ?5, used_divergences = ?6""",
                [
                    *(job, time.time()),
                    *(each.precision for each in costs),
                    *(json.dumps(each.divergences) for each in costs),
                ],
            )
            _refuse_past(policy, self.spent())

    def close(self) -> None:
        self._database.close()

    def _charges(self, test: str, job: str | None) -> list[tuple[Cost, Cost]]:
        """What each job has reserved, and what it has used."""
        rows = self._database.select(_CHARGES + test, [job])
        return [(_cost(*row[:2]), _cost(*row[2:])) for row in rows]


def _cost(precision: float, divergences: str) -> Cost:
    return Cost(precision, tuple(json.loads(divergences)))


def _refuse_past(policy: Policy, cost: Cost) -> None:
    if (budget := policy.private_limit) is not None:
        epsilon = cost.epsilon(budget.delta)
        if epsilon > budget.epsilon * (1 + _ROUNDING):
            rule = "max_epsilon" if policy.budget is None else "budget"
            raise PolicyError.of(
                rule, f"the job would bring it to ε = {epsilon:.4g}, past {budget.epsilon:g}"
            )
