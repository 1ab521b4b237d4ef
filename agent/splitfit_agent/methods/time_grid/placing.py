"""A job's rows on the grid, and the cells that they make."""

from dataclasses import dataclass

import numpy as np

from splitfit_agent.disclosure.cells import NEGLIGIBLE, sent_counts
from splitfit_agent.policy import PolicyError
from splitfit_agent.setup.workspace import Workspace
from splitfit_agent.tables.column import Mask
from splitfit_core.arrays import Array
from splitfit_core.columns import time_grid
from splitfit_core.columns.time_grid import SPAN, Keys, as_keys
from splitfit_core.errors import InputError

# 2.1 / 0.3 is a little over 7 in floating point, and must not be rounded up to 8.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Placed:
    exits: Keys
    entered: Keys | None
    """The step in which a row enters. It is at risk from the next."""
    events: Mask
    weighty: Mask
    """A row of next to no weight hides nobody."""

    @property
    def firsts(self) -> Keys:
        """The first step at risk. Every row is at risk in the step in which it leaves."""
        assert self.entered is not None
        return np.minimum(self.entered + 1, self.exits)

    def of_kind(self, kind: str, *, counted: bool = False) -> Keys:
        rows = self.weighty if counted else np.ones_like(self.weighty)
        if kind in (time_grid.EVENTS, time_grid.CENSORED):
            rows = rows & (self.events == (kind == time_grid.EVENTS))
        return (self.firsts if kind == time_grid.ENTRIES else self.exits)[rows]


def placed(workspace: Workspace, time_step: float | None, by: str) -> Placed:
    if "placed" not in workspace.cache:
        rows = workspace.rows()
        assert rows.times is not None
        assert time_step is not None
        start = 0
        if by:
            [feature] = workspace.coding.features
            start = SPAN * as_keys(rows.frame.places[feature.name][rows.kept])
        entry = rows.times.entry
        workspace.cache["placed"] = Placed(
            start + _steps(rows.times.exit, time_step),
            None if entry is None else start + _steps(entry, time_step),
            rows.y > 0,
            rows.weights >= NEGLIGIBLE * rows.weights.max(initial=0),
        )
    found: Placed = workspace.cache["placed"]
    return found


def flag(raised: object) -> Array:
    """Its sum says whether any site raised it, and nothing of how many rows were the cause."""
    return sent_counts([int(bool(raised))], 1)


def check_own_cells(workspace: Workspace, kind: str, counts: Keys) -> None:
    """Unless the pooled counts have chosen the steps, and the policy goes by those."""
    policy, clearance = workspace.policy, workspace.coding.clearance
    pooled = clearance is not None and clearance.limit >= policy.min_level_rows
    fewest = time_grid.fewest_rows(kind, policy.min_level_rows)
    if not (pooled and policy.allow_locally_rare) and ((counts > 0) & (counts < fewest)).any():
        raise PolicyError.of(
            "allow_locally_rare" if pooled else "min_level_rows",
            f"a step of time has under {fewest} of this site's rows; widen --time-step",
        )


def _steps(times: Array, time_step: float) -> Keys:
    if times.max(initial=0) >= (SPAN - 1) * time_step:
        raise InputError(f"--time-step {time_step:g} is far too small for these times; widen it.")
    return as_keys(np.ceil(times / time_step * (1 - _ROUNDING)))
