"""Whether sums that weigh each event by its time would show one person's.

The test of proportional hazards opens Σ time·x over the events. For a level with one event that is
its time, and if one time dwarfs the rest it is that row. `splitfit_coordinator.setup.events` reads
the pooled counts, and withholds the test.
"""

from collections.abc import Callable

import numpy as np

from splitfit_agent.disclosure.cells import Spread, sent_counts, sent_spreads, weight_sums
from splitfit_agent.linear.cox.risk_sets import RiskSets
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.setup.events.at_risk import cells_among, level_counts
from splitfit_agent.setup.rows import Rows
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.clearance import rests_on_few_rows
from splitfit_core.columns.coding import Coding
from splitfit_core.job.sums import Layout


def counts(rows: Rows, coding: Coding, policy: Policy, reply: Layout) -> Arrays:
    shapes = {each.name: each.shape for each in reply.fields if each.name.startswith("timing_")}
    if coding.clearance is None or rows.cells is None:
        return {name: np.zeros(shape) for name, shape in shapes.items()}
    limit = coding.clearance.limit
    spreads, levels, loads = _among_events(rows, limit)
    refuses = _judges_alone(coding, policy) and _is_exposed(rows, policy.min_level_rows)
    return {
        "timing_spreads": sent_spreads(spreads, limit, shapes["timing_spreads"][1] // 2),
        "timing_levels": sent_counts(levels, limit),
        "timing_loads": loads,
        "timing_refused": sent_counts([int(refuses)], 1)[0],
    }


def _judges_alone(coding: Coding, policy: Policy) -> bool:
    """Whether the pool's counts are not enough for this site."""
    limit = policy.min_level_rows
    pooled = coding.clearance is not None and coding.clearance.limit >= limit
    return limit > 1 and not (pooled and policy.allow_locally_rare)


def check(rows: Callable[[], Rows], coding: Coding, policy: Policy) -> None:
    """The rows are read only if they must be."""
    if _judges_alone(coding, policy) and _is_exposed(rows(), policy.min_level_rows):
        reason = "a test of proportional hazards would rest on too few events"
        raise PolicyError.of("allow_locally_rare", reason)


def _is_exposed(rows: Rows, limit: int) -> bool:
    spreads, levels, loads = _among_events(rows, limit)
    rare = any(each.is_rare(limit) for each in spreads) or any(0 < n < limit for n in levels)
    return rare or rests_on_few_rows(loads, 1.0, limit)


def _among_events(rows: Rows, limit: int) -> tuple[list[Spread], list[int], Array]:
    """The cells of the events that are in the sums, and how much each one's time counts."""
    assert rows.times is not None
    counted = RiskSets(rows.times, rows.y > 0).compared() & (rows.y > 0)
    cells = cells_among(rows, counted)
    times, scale = rows.times.exit[counted], rows.weights[counted]
    squares = (np.square(scale * (times - origin)) for origin in (0, np.median(rows.times.exit)))
    return (
        [*cells.of_numbers(limit), cells.of_roles(limit)[0]],
        level_counts(cells, limit),
        np.array([weight_sums(each[each > 0]) for each in squares]),
    )
