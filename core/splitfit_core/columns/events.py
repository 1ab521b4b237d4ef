"""When the sums of a partial likelihood would give away a few people's rows.

Its gradient is the sum, over events, of the row less the mean of those at risk with it. With one
event that is all but the row. A site judges its own counts, or the coordinator those of the pool.
"""

from collections.abc import Sequence

from splitfit_core.columns.coding import Coding, quoted
from splitfit_core.columns.formulas import interactions
from splitfit_core.language.expression import Expression, Node

CELLS = 4

# Far beyond any change of unit, and far short of where rounding would tie two times.
_MOST_FACTOR = 1e12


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


def few_at_risk(coding: Coding, rare: Sequence[bool], limit: int) -> str:
    """`rare` is for each number, each level and each cell of an interaction, among rows at risk."""
    if not any(rare):
        return ""
    names = coding.number_columns + [each.name for each in coding.features for _ in each.levels]
    names += [":".join(each.features) for each, cells in interactions(coding) for _ in range(cells)]
    return (
        f'"{names[list(rare).index(True)]}" sets under {limit} rows apart among those at risk at '
        "any event; leave it out, or merge its levels"
    )


def keeps_order(time: Expression) -> bool:
    """Whether it is a column in some unit, or the log1p or square root of that.

    Any other time could move one person past others, and two jobs would then differ by that row.
    The rows are not consulted, or the refusal would answer any question about them.
    """
    nodes = [node for node in time.nodes if node.op not in ("(", "I")]
    if nodes[-1].op in ("log1p", "sqrt"):
        nodes.pop()
    columns = [node for node in nodes if node.op == "column"]
    return len(columns) == 1 and Expression(tuple(nodes)).fold(_scaled) is not None


def _scaled(node: Node, operands: list[tuple[float, int] | None]) -> tuple[float, int] | None:
    """The factor and the power of the column, if it is no more than that."""
    match node.op, *operands:
        case ("column",):
            return 1.0, 1
        case ("number",):
            factor, power = node.number, 0
        case "*", (left, power), (right, more):
            factor, power = left * right, power + more
        case "/", (left, power), (right, 0):
            factor = left / right
        case _:
            return None
    return (factor, power) if 1 / _MOST_FACTOR <= factor <= _MOST_FACTOR else None
