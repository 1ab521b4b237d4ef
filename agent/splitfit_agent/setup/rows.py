"""Which of a site's rows a job uses. Every method on a table chooses them here."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from splitfit_agent.policy import ONE_OWNER, Policy, PolicyError
from splitfit_agent.setup import filtering
from splitfit_agent.setup.rarity import Cells, Verdict, judge
from splitfit_agent.tables.bounded import within_bounds
from splitfit_agent.tables.column import Mask
from splitfit_agent.tables.events import Times, event_kinds, times_of
from splitfit_agent.tables.model_frame import ModelFrame
from splitfit_agent.tables.sparse_table import Matrix
from splitfit_agent.tables.table import Table
from splitfit_agent.tables.target import coded_target, trials_of
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import Coding, quoted
from splitfit_core.errors import InputError, NoRowsError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.public_columns import PublicColumns
from splitfit_core.job.spec import FitSpec


@dataclass
class Rows:
    frame: ModelFrame
    kept: Mask
    """Which of the table's rows these are."""
    unknown_level: Mask
    """Those that are left out only for a level that is not known."""
    weightless: Mask
    y: Array
    """Empty without a target, or until its classes are agreed."""
    weights: Array
    offset: Array | None
    cells: Cells | None = None
    """None if no limit on cells applies."""
    withheld: Verdict = field(default_factory=Verdict)
    trials: Array | None = None
    """Under --trials. `y` is then the share of successes, and `weights` include the trials."""
    times: Times | None = None
    """Under --event. `y` is then 1 for an event, and 0 for a censored row."""

    @cached_property
    def x(self) -> Array | Matrix:
        """In the columns' own units, or 0 if withheld. It is the caller's, to change in place."""
        x, withheld = self.frame.matrix(self.kept), self.withheld.columns
        if isinstance(x, np.ndarray):
            x[:, withheld] = 0.0
        elif withheld:
            x.data[np.isin(x.indices, withheld)] = 0.0
            x.eliminate_zeros()
        return x

    @property
    def left_out(self) -> int:
        return int(np.count_nonzero(~self.kept))


def choose_rows(
    table: Table,
    spec: FitSpec,
    needed: Coding | Sequence[str],
    policy: Policy = ONE_OWNER,
    *,
    among: Mask | None = None,
    has_target: bool = True,
    limits_cells: bool = True,
) -> Rows:
    """The rows with every needed value and some weight, as far as the policy allows them.

    `table` has been cut by the job's filter. `needed` is the agreed coding or, until there is one,
    the names of the features. `among` are the rows of a column split's join, which are all that
    the job has.
    """
    filtering.check_rows(table, spec, policy)
    coding, names = (needed, ()) if isinstance(needed, Coding) else (None, needed)
    if spec.privacy is not None:
        coding = (PublicColumns.behind(spec, coding) if coding else PublicColumns(spec)).coding
        table = within_bounds(table, spec, coding)
    # Under differential privacy no row may change how another is coded.
    frame, y = ModelFrame(table, fitting=spec.privacy is None), np.zeros(0)
    for name in (*(spec.roles if has_target else ()), *names):
        frame.need(table.column(name))
    if has_target and coding is None:
        _refuse_if_none_complete(frame)
    elif has_target and coding is not None and spec.event:
        y = np.minimum(event_kinds(table.column(spec.event), spec, coding), 1)
    elif has_target and coding is not None:
        y = coded_target(table.column(spec.target), spec, coding)
        frame.need(table.column(spec.target), y)
    offset = frame.numbers(spec.offset) if spec.offset else None
    weights = np.ones(len(table))
    if spec.weights:
        weights = frame.numbers(spec.weights)
        table.column(spec.weights).refuse_negatives("a weight must be 0 or more")
    trials = None
    if spec.trials:
        trials = trials_of(table.column(spec.target), table.column(spec.trials), spec)
        weights, y = weights * trials, y / np.maximum(trials, 1) if len(y) else y
    if coding is not None:
        frame.read(coding)
    limited = limits_cells and spec.privacy is None and coding is not None
    if limited := limited and (policy.min_level_rows > 1 or bool(coding and coding.clearance)):
        # Leaving a rare level's row out would make it the difference of two fits.
        assert coding is not None
        unforeseen = _unforeseen(frame, spec, coding, policy, weights) if spec.fleet else ()
        frame.merge_unknown(spec.target if coding.all_classes else "", but=unforeseen)

    weightless = weights == 0
    wanted = frame.complete & ~weightless & (True if among is None else among)
    kept = wanted & frame.known
    y, offset = y[kept] if len(y) else y, None if offset is None else offset[kept]
    rows = Rows(frame, kept, wanted & ~kept, weightless, y, weights[kept], offset)
    rows.trials = None if trials is None else trials[kept]
    rows.times = times_of(table, spec, kept) if has_target and spec.event else None
    # A private job's refusal would itself depend on the rows. Its budget stands in for the limits.
    if spec.privacy is None:
        _check_limits(rows, spec, coding, policy)
    if limited and coding is not None:
        weighed = rows.weights if spec.weights or spec.trials else None
        unweighed = frame.complete & weightless
        rows.cells = Cells(frame, spec, coding, kept, unweighed, weighed, has_target)
        rows.withheld, rows.y = judge(rows.cells, y, policy, whole=among is not None)
        if spec.target in coding.columns_at(np.array(rows.withheld.columns, np.intp)):
            # A covariance's first column stands in for a target.
            rows.y = np.zeros_like(y)
    if len(y):
        rows.y, rows.offset = _with_offset(rows.y, offset, spec)
    return rows


def _unforeseen(
    frame: ModelFrame, spec: FitSpec, coding: Coding, policy: Policy, weights: Array
) -> set[str]:
    """The columns in which a device has enough rows of unknown levels to leave them out.

    It may have joined after the levels were fixed, so such a level need not be rare.
    """
    least = max(policy.min_level_rows, coding.clearance.limit if coding.clearance else 1)
    usable = frame.complete & (weights != 0)
    many = {name for name, rows in frame.unknown.items() if (rows & usable).sum() >= least}
    # Under --positive any other class is negative, and a column that is withheld costs no row.
    withheld = (each.name for each in coding.features if not each.columns)
    return many.difference(withheld, [spec.target] if spec.positive else ())


def _check_limits(rows: Rows, spec: FitSpec, coding: Coding | None, policy: Policy) -> None:
    count, least = int(np.count_nonzero(rows.kept)), policy.min_rows
    if coding is None and (spec.weights or spec.trials) and not count:
        raise NoRowsError(
            f"every complete row has a weight of 0{' or no trials' * bool(spec.trials)}."
        )
    parameters = (len(coding.classes) or 1) * (coding.width + spec.intercept) if coding else 0
    try:
        policy.check_rows(count, parameters, spec.path.folds if coding and spec.path else 0)
    except PolicyError as error:
        # It may say which columns cost the most, but not how many rows.
        if coding or not (names := rows.frame.costliest(at_least=policy.min_level_rows)):
            raise
        lack = f"Rows are left out for lack of a value in {quoted(names)}."
        raise PolicyError(f"{error} {lack}") from None
    for name in (each.name for each in coding.features if each.fill is not None) if coding else ():
        if 0 < np.count_nonzero(rows.kept & ~rows.frame.table.column(name).missing) < least:
            raise PolicyError.of("min_rows", f'column "{name}" has fewer than {least} values')


def _refuse_if_none_complete(frame: ModelFrame) -> None:
    if not len(frame.table):
        raise NoRowsError("there are no rows.")
    if frame.complete.any():
        return
    if empty := frame.costliest(at_least=len(frame.table)):
        cause = f"every value of {quoted(empty)} is missing"
    else:
        cause = f"each lacks a value in one of {quoted(frame.costliest(at_least=1))}"
    raise NoRowsError(f"no row is complete, as {cause}; do without those columns or this site.")


def _with_offset(y: Array, offset: Array | None, spec: FitSpec) -> tuple[Array, Array | None]:
    kind = LOSSES[spec.loss].target
    if kind == "count" and offset is not None and np.abs(offset).max(initial=0) > 100:
        raise InputError(f'the offset "{spec.offset}" is huge; give the logarithm of an exposure.')
    # The losses on real numbers see only e − y, and the scale that matters is that of what is left.
    return (y - offset, None) if kind == "real" and offset is not None else (y, offset)
