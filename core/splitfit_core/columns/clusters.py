"""When the outer products of the clusters' gradients would give away a few people's rows.

A site judges its own counts, or the coordinator those of the pool.
"""

from collections.abc import Sequence


def exposure(
    column: str, clusters: int, cells: Sequence[float], parameters: int, limit: int
) -> str:
    """Why the sum may not be opened, or nothing.

    `cells` counts the rows that share a cluster, those outside their site's largest cluster, and
    the clusters of under `limit` rows.
    """
    together, outside, small = cells
    # Less the same sum by rows, or by whole sites, it would hold those rows alone.
    if 0 < together < limit:
        return f'under {limit} rows share a cluster of "{column}"; use --sandwich in its place'
    if 0 < outside < limit:
        return f'under {limit} rows are outside their site\'s largest cluster of "{column}"'
    # A matrix of less than full rank shows the span of the gradients, and a lone row's gradient is
    # a multiple of that row in every round.
    if small and clusters <= parameters:
        return (
            f'a cluster of "{column}" has under {limit} rows, so there must be more clusters than '
            f"the model's {parameters} parameters; use fewer columns"
        )
    return ""
