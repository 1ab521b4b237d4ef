"""What a site computes once for a job, and can always compute again from its table."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from splitfit_agent.linear.class_design import ClassDesign
from splitfit_agent.linear.cox.problem import CoxProblem
from splitfit_agent.linear.device import Device
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.losses import loss_of
from splitfit_agent.linear.sparse_design import standardised, with_columns
from splitfit_agent.linear.thresholds import with_thresholds
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.setup import clusters, events
from splitfit_agent.setup.formulas import cells, variables
from splitfit_agent.setup.rows import Rows, choose_rows
from splitfit_agent.setup.scored_rows import scored_rows
from splitfit_agent.tables.column import Mask
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.coding import Coding, quoted
from splitfit_core.job import losses
from splitfit_core.job.rounds import Envelope, Request
from splitfit_core.job.spec import FitSpec

_COORDINATES = ("total_weight", "target_centre", "centres", "factors", "mixed", "mixing")


class Workspace:
    def __init__(
        self,
        table: Table,
        spec: FitSpec,
        coding: Coding,
        device: Device,
        policy: Policy,
        site: str = "",
        installed: object = None,
        limits_cells: bool = True,
    ) -> None:
        variables.check_terms(spec, coding)
        self.spec, self.site = spec, site
        self.table, self.coding, self.device, self.policy = table, coding, device, policy
        self.installed = installed
        """What the site's owner installed under the name that the job gives, if it gives one."""
        self.limits_cells = limits_cells
        """False for a job that the first release began here, which must keep its rows."""
        self.selected: Mask | None = None
        """Which of the file's rows are in `table`, if the job has a filter."""
        self.cache: dict[str, Any] = {}
        """For a method's own matrices. It is empty after a restart."""
        self._rows: Rows | None = None
        self._standardised: tuple[Array, LocalProblem] | None = None

    def serves(self, spec: FitSpec, coding: Coding) -> bool:
        return (spec, coding) == (self.spec, self.coding)

    def rows(self) -> Rows:
        """The complete rows, in their own units."""
        if self._rows is None:
            self._rows = self.rows_under(self.coding)
        return self._rows

    def rows_under(self, coding: Coding) -> Rows:
        if self.spec.scored:
            return scored_rows(self.table, self.spec, coding, self.policy)
        rows = choose_rows(
            self.table, self.spec, coding, self.policy, limits_cells=self.limits_cells
        )
        cells.check(rows, self.policy)
        return rows

    def rows_scaled_by(self, factors: Array) -> Rows:
        """A model must not use a column at the other sites that is zeros at this one."""
        rows = self.rows()
        if used := [place for place in rows.withheld.own if factors[place]]:
            names = quoted(self.coding.columns_at(np.array(used)))
            reason = f"too few rows differ from the rest in {names}, so the job must --drop it"
            raise PolicyError.of("min_level_rows", reason)
        return rows

    def problem(self, arrays: Arrays) -> LocalProblem:
        """The local problem in the coordinates that a request gives."""
        key = np.hstack([arrays[name].ravel() for name in _COORDINATES if name in arrays])
        if self._standardised is None or not np.array_equal(key, self._standardised[0]):
            # The old design is as large as the new.
            self._standardised = None
            self._standardised = key, self._standardise(arrays)
        return self._standardised[1]

    def _standardise(self, arrays: Arrays) -> LocalProblem:
        rows, self._rows = self.rows_scaled_by(arrays["factors"]), None
        y, centres, factors = rows.y - arrays["target_centre"], arrays["centres"], arrays["factors"]
        x = rows.x
        if "mixing" in arrays:
            x = with_columns(x, arrays["mixed"].astype(np.intp), x @ arrays["mixing"])
        intercept = self.spec.intercept and rows.times is None
        design = standardised(x, centres, factors, intercept, self.device)
        classes = len(self.coding.classes)
        targets = self.device.tensor(np.eye(classes)[y.astype(np.intp)] if classes else y)
        rule, total = losses.LOSSES[self.spec.loss], float(arrays["total_weight"])
        weights = self.device.tensor(rows.weights / total)
        offset = 0.0 if rows.offset is None else self.device.tensor(rows.offset)
        numbers = clusters.numbered(rows, self.spec, self.coding, self.policy)
        if rows.times is not None:
            events.check(rows, self.spec, self.coding, self.policy)
            rest = design, targets, rule, weights, offset
            return CoxProblem(*rest, clusters=numbers, times=rows.times, total_weight=total)
        problem = LocalProblem(
            ClassDesign(design, classes) if classes else design,
            targets,
            loss_of(self.spec, targets),
            rule,
            weights,
            offset,
            trials=None if rows.trials is None else self.device.tensor(rows.trials),
            clusters=numbers,
        )
        return with_thresholds(problem, design) if problem.rule.ordered else problem


Taken = tuple[Arrays, Arrays] | tuple[Arrays, Arrays, Sequence[Envelope]]
Step = Callable[[Workspace, Request, Arrays], Taken]
"""From the site's state: its new state, its reply's values, and any envelopes to other sites."""
