"""Which columns cost a fit its rows, and the warning if that is many."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Field
from splitfit_core.text import costs_by_column

_SHARE_WARNED_OF = 0.1


class LeftOut(Struct, frozen=True):
    by_column: dict[str, int] = {}
    """The costliest first. A row counts once for each value that it lacks."""
    withheld: bool = False
    """Whether some site's policy held back a small count."""
    weightless: int = 0
    counted: bool = False
    """Agents of the first release cannot count by column."""
    filtered: int | None = None
    """The rows that fail the job's filter, which are in no other count."""

    @staticmethod
    def fields_for(spec: FitSpec, coding: Coding) -> tuple[Field, Field]:
        names = len(coding.features) + len(spec.counted_roles)
        return LeftOut.fields(names + 1 + (spec.where is not None))

    @staticmethod
    def summed(spec: FitSpec, coding: Coding, sums: Arrays) -> "LeftOut":
        """From the sums of `fields_for`."""
        names = [*(each.name for each in coding.features), *spec.counted_roles]
        if spec.where is None:
            return LeftOut.of(names, sums)
        counts, filtered = sums["left_out_by"][:-1], int(sums["left_out_by"][-1])
        return replace(LeftOut.of(names, {**sums, "left_out_by": counts}), filtered=filtered)

    @staticmethod
    def fields(size: int) -> tuple[Field, Field]:
        by_column = Field("left_out_by", (size,), words=1, exponent=0)
        return by_column, Field("left_out_withheld", (), words=1, exponent=0)

    @staticmethod
    def of(names: Sequence[str | None], sums: Arrays) -> "LeftOut":
        """The sum has a count for each name, and then that of the rows of weight 0."""
        if "left_out_by" not in sums:
            return LeftOut()
        *counts, weightless = map(int, sums["left_out_by"])
        costs = [(name, count) for name, count in zip(names, counts, strict=True) if name and count]
        costs.sort(key=lambda cost: -cost[1])
        return LeftOut(dict(costs), bool(sums["left_out_withheld"]), weightless, counted=True)

    def warnings(self, used: int, left_out: int | None) -> list[str]:
        if left_out is None:
            return []
        # A weight of 0 asks for its row to be left out.
        lost = left_out - self.weightless
        if lost <= _SHARE_WARNED_OF * (used + lost):
            return []
        fault = f"Left out {left_out:,} of {used + left_out:,} rows, which may bias the result."
        if self.by_column:
            costs = costs_by_column(self.by_column, self.withheld)
            return [f"{fault} Rows lost by column: {costs}. Fill the gaps, or do without a column."]
        cause = (
            "The sites' policies withhold counts by column as small as these"
            if self.counted
            else "A site's release is too early to count them by column"
        )
        return [f"{fault} {cause}; `splitfit inspect` shows a file's gaps to its owner."]
