"""When the sums of a random intercept's rounds would give away a few people's rows.

A site judges its own counts, or the coordinator those of the pool.
"""

from collections.abc import Sequence


def counted_sizes(loss: str, limit: int) -> range:
    """The sizes of group whose rows are counted apart.

    Under the squared loss a group's weight depends on the variance and on its size alone. Rounds
    at different variances are then linear equations in the sums over the groups of each size.
    """
    return range(1, limit if loss == "squared" else 1)


def exposure(column: str, cells: Sequence[float], limit: int) -> str:
    """Why the sums may not be opened, or nothing.

    `cells` counts the rows that share a group, and then those in groups of each counted size.
    """
    together, *by_size = cells
    # Less a fit with no groups, the sums would hold those rows alone.
    if 0 < together < limit:
        return f'under {limit} rows share a group of "{column}"; fit with no random intercept'
    if any(0 < rows < limit for rows in by_size):
        return (
            f'the groups of "{column}" that have some one size hold under {limit} rows in all, '
            "which the rounds could be solved for; use larger groups, or --cluster"
        )
    return ""
