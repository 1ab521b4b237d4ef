"""When the sums of a partial likelihood would give away a few people's rows.

Its gradient is the sum, over events, of the row less the mean of those at risk with it. With one
event that is all but the row. A site judges its own counts, or the coordinator those of the pool.
"""

from collections.abc import Sequence

from splitfit_core.columns.coding import Coding, quoted

CELLS = 4


def exposure(event: str, coding: Coding, cells: Sequence[float], rows: int, limit: int) -> str:
    """Why the sums may not be opened, or nothing.

    `cells` counts the events that have another row at risk, the rows at risk at those, the rows
    outside their site's largest stratum, the censored rows, and then each kind of event.
    """
    if limit < 2:
        return ""
    contested, compared, outside, censored, *kinds = cells
    # None sounds the same as too few, or a job could ask whether anyone has a value.
    if rare := [name for name, n in zip(coding.positive, kinds, strict=True) if n < limit]:
        return f'there are no events, or under {limit}, with "{event}" = {quoted(rare)}'
    if contested < limit:
        return f"under {limit} events have another row at risk in their site and stratum"
    # Less a job in which every row has the event, or one with no strata, these rows would be left.
    if 0 < censored < limit:
        return f'under {limit} rows are censored in "{event}"'
    if 0 < outside < limit:
        return f"under {limit} rows are outside their site's largest stratum"
    # The other rows are in no sum, and so do not meet the limits on rows.
    if compared < min(limit * coding.width, rows / 2):
        return f"under {limit} rows for each column are at risk at any event; use fewer columns"
    return ""
