"""The bins of a calibration table. Neighbours are merged until some site has enough rows in each.

Sites answer only yes or no, so no small count of events is ever opened.
"""

import numpy as np
from msgspec import Struct

from splitfit_coordinator.setup.cells import counts_field
from splitfit_core.arrays import Array, Arrays
from splitfit_core.job.sums import Field


class Merging(Struct):
    ramps: Array
    """Where each bin gives way to the next: from one predictor to another, or to the same."""
    limit: int
    ample: list[bool] = []
    """For each bin by itself."""
    cuts: list[int] = []
    """The ends of the merged bins so far, in bins."""
    done: bool = False

    def asked(self) -> tuple[Arrays, list[Field]]:
        edges = np.array([-np.inf, *self.ramps.mean(axis=1), np.inf])
        ranges = np.column_stack([edges[:-1], edges[1:]])
        if self.ample:
            ranges = ranges[self._start :]
            ranges[:, 0] = edges[self._start]
        arrays = {"ranges": ranges, "limit": np.array(float(self.limit))}
        return arrays, [counts_field("enough", len(ranges))]

    def advance(self, sums: Arrays) -> None:
        enough = sums["enough"] > 0
        if not self.ample:
            self.ample = enough.tolist()
        elif enough.any():
            self.cuts.append(self._start + int(enough.argmax()) + 1)
        else:
            self.done = True
            return
        while self._start < len(self.ample) and self.ample[self._start]:
            self.cuts.append(self._start + 1)
        self.done = self._start >= len(self.ample) - 1

    def kept(self) -> Array:
        """The last merged bin takes any that are left over."""
        return self.ramps[np.array(self.cuts[:-1], np.intp) - 1]

    @property
    def _start(self) -> int:
        return self.cuts[-1] if self.cuts else 0
