"""The rounds that judge a filter or a formula, which go ahead of the queries that they guard."""

from collections.abc import Iterable

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.setup import leverage, row_sets
from splitfit_core.arrays import Arrays
from splitfit_core.columns import guarding
from splitfit_core.columns.coding import Description
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout


class Guards(Struct):
    spec: FitSpec
    limit: int
    curvature: bool
    """Whether every site lets a Gram matrix be summed."""
    rows_due: bool
    verdicts: Arrays
    slots: int = 0
    """For the comparisons with earlier jobs, if some site has a small one."""
    pooled: bytes = b""
    """The digest of the coding whose Gram matrix is among the verdicts."""
    passed: bytes = b""
    """That of the coding in which no row stands out."""

    @staticmethod
    def of(spec: FitSpec, limit: int, descriptions: Iterable[Description]) -> "Guards | None":
        if limit <= 1 or spec.guarantee or not (spec.selects_rows or spec.derives_columns):
            return None
        curvature = all(each.curvature for each in descriptions)
        verdicts = {guarding.LIMIT: np.array(float(limit))}
        return Guards(spec, limit, curvature, spec.selects_rows, verdicts)

    def holds_up(self, query: Query) -> bool:
        settles = query.step in guarding.BEFORE_LEVERAGE
        unjudged = self.spec.derives_columns and not settles and query.coding.digest != self.passed
        return self.rows_due or unjudged

    def asking(self, query: Query) -> Query:
        """What to send for it: the query with the verdicts so far, or the next check."""
        coding, verdicts = query.coding, self.verdicts
        if coding.digest != self.pooled:
            verdicts = {name: each for name, each in verdicts.items() if name != guarding.GRAM}
        if not self.holds_up(query):
            return replace(query, arrays=query.arrays | verdicts)
        if self.rows_due:
            counts = row_sets.comparing(self.slots) if self.slots else None
            reply = counts or row_sets.counting(self.spec, coding)
            return Query(guarding.ROW_SETS, coding, verdicts, reply)
        fields = leverage.fields(coding, products=self.curvature and coding.digest != self.pooled)
        if not self._carries(query):
            return Query(guarding.LEVERAGE, coding, verdicts, Layout(fields))
        step, reply = f"{guarding.LEVERAGE}+{query.step}", Layout((*query.reply.fields, *fields))
        return replace(query, step=step, arrays=query.arrays | verdicts, reply=reply)

    def hear(self, query: Query, sums: Arrays) -> bool:
        """Of the check that held the query up. Gives whether the sums answer the query too."""
        if self.rows_due:
            if self.slots:
                verdict, self.slots = row_sets.compared(sums, self.limit), 0
            else:
                verdict, self.slots = row_sets.counted(self.spec, sums, self.limit)
            self.verdicts, self.rows_due = self.verdicts | verdict, bool(self.slots)
            return False
        coding, doubts = query.coding, bool(sums["high_leverage"][0])
        # A device that joins later may have doubts of its own.
        if "ordinary_products" in sums and (doubts or self.spec.fleet):
            self.verdicts = self.verdicts | {guarding.GRAM: leverage.gram(coding, sums)}
            self.pooled = coding.digest
        elif doubts:
            raise leverage.refused(coding, curvature=self.curvature)
        if not doubts:
            designs = np.array(self.verdicts.get(guarding.DESIGNS, 0.0) + 1)
            self.passed, self.verdicts = coding.digest, self.verdicts | {guarding.DESIGNS: designs}
        return not doubts and self._carries(query)

    def _carries(self, query: Query) -> bool:
        """A fleet's sums may last, and an overflow would turn the check itself into noise."""
        return not self.spec.fleet and "overflows" not in query.reply
